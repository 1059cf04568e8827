//! A server for one test, on a free loopback port, that stops when dropped.

use std::net::SocketAddr;
use std::sync::mpsc;

use crescando_planner::Planner;
use crescando_table::{Database, Options};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use crate::client::Client;

pub struct Server {
    pub address: SocketAddr,
    pub database: String,
    /// `None` for a database of its own in PostgreSQL.
    running: Option<Running>,
}

struct Running {
    runtime: Runtime,
    node: Database,
    stop: Option<oneshot::Sender<()>>,
    stopped: mpsc::Receiver<()>,
}

impl Server {
    pub fn start() -> Self {
        let mut builder = Builder::new_multi_thread();
        // With one worker, a connection that kept it would visibly starve the others.
        builder.worker_threads(1).thread_stack_size(crescando_pgserver::STACK_BYTES);
        let runtime = builder.enable_all().build().unwrap();
        let (stop, stop_asked) = oneshot::channel();
        let (announce, announced) = mpsc::channel();
        let (finish, stopped) = mpsc::channel();
        runtime.spawn(async move {
            let database = Database::open(Options::in_memory()).await.unwrap();
            let planner = Planner::new(database.clone(), Default::default()).unwrap();
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            announce.send((listener.local_addr().unwrap(), database)).ok();
            crescando_pgserver::serve(listener, planner, async { stop_asked.await.unwrap_or(()) })
                .await;
            finish.send(()).unwrap_or(());
        });
        let (address, node) = announced.recv().unwrap();
        let running = Some(Running { runtime, node, stop: Some(stop), stopped });
        Self { address, database: "postgres".to_owned(), running }
    }

    /// As `start`, unless `CRESCANDO_TEST_POSTGRES` names a PostgreSQL server to test instead.
    pub fn or_postgres() -> Self {
        let Ok(address) = std::env::var("CRESCANDO_TEST_POSTGRES") else { return Self::start() };
        let address = address.parse().expect("CRESCANDO_TEST_POSTGRES is an IP address and a port");
        let database = format!("crescando_wire_{:x}", rand::random::<u64>());
        Client::connect(address, "postgres").run(&format!("CREATE DATABASE {database}"));
        Self { address, database, running: None }
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address, &self.database)
    }

    /// How many messages `work` adds to the log.
    pub fn messages_logged(&self, work: impl FnOnce()) -> u64 {
        let position = || self.running.as_ref().unwrap().node.position().unwrap();
        let before = position();
        work();
        position() - before
    }

    /// Asks the server to shut down, and waits until it has.
    pub fn shut_down(&mut self) {
        let running = self.running.as_mut().unwrap();
        running.stop.take().unwrap().send(()).unwrap();
        running.stopped.recv().unwrap();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        match self.running.take() {
            Some(running) => running.runtime.shutdown_background(),
            None => Client::connect(self.address, "postgres")
                .run(&format!("DROP DATABASE {} (FORCE)", self.database)),
        }
    }
}
