//! An empty database for one run, which is dropped afterwards.

use anyhow::Result;
use tokio_postgres::Config;

use crate::wire::Client;

/// Creates a database on the server at `url`, and gives `work` the way to it. The database is
/// dropped however the work ends, unless the server is gone.
pub async fn in_scratch_database<T>(
    url: &Config,
    work: impl AsyncFnOnce(&Config) -> Result<T>,
) -> Result<T> {
    // Runs from several processes and machines may share a server.
    let name = format!("slt_{:016x}", rand::random::<u64>());
    let mut admin = Client::connect(url).await?;
    let options = "TEMPLATE template0 ENCODING 'UTF8' LOCALE 'C.UTF-8'";
    admin.execute(&format!("CREATE DATABASE {name} {options}")).await?;
    let outcome = work(url.clone().dbname(&name)).await;
    let dropped = admin.execute(&format!("DROP DATABASE {name} WITH (FORCE)")).await;
    let value = outcome?;
    dropped?;
    Ok(value)
}
