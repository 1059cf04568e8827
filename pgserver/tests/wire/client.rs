//! A client that sends exactly the bytes it is told to, and shows each answer as one line of text.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use bytes::{Buf, BufMut};

/// Only so that a server that never answers fails its test instead of hanging it.
const PATIENCE: Duration = Duration::from_secs(120);

pub const PROTOCOL_3_0: u32 = 3 << 16;
pub const TEXT: i16 = 0;
pub const BINARY: i16 = 1;

pub struct Client {
    socket: BufReader<TcpStream>,
    /// The body of `BackendKeyData`.
    pub key: Vec<u8>,
    /// The table, column and constraint of the last error, each after its field's code.
    pub named: Vec<String>,
}

impl Client {
    /// Opens a socket and says nothing.
    pub fn open(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket: BufReader::new(socket), key: Vec::new(), named: Vec::new() }
    }

    pub fn connect(address: SocketAddr, database: &str) -> Self {
        let mut client = Self::open(address);
        client.startup(PROTOCOL_3_0, &["user", "postgres", "database", database]);
        assert_eq!(client.answers().last().unwrap(), "Ready");
        client
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.socket.get_mut().write_all(bytes).unwrap();
        self
    }

    /// Sends a packet of the kind that begins a connection.
    pub fn packet(&mut self, code: u32, body: &[u8]) -> &mut Self {
        self.bytes(&[&(body.len() as u32 + 8).to_be_bytes(), &code.to_be_bytes(), body].concat())
    }

    pub fn startup(&mut self, version: u32, names_and_values: &[&str]) -> &mut Self {
        self.packet(version, &[strings(names_and_values), vec![0]].concat())
    }

    pub fn message(&mut self, tag: u8, body: &[u8]) -> &mut Self {
        self.bytes(&[&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat())
    }

    pub fn send_query(&mut self, sql: &str) -> &mut Self {
        self.message(b'Q', &strings(&[sql]))
    }

    pub fn query(&mut self, sql: &str) -> Vec<String> {
        self.send_query(sql).answers()
    }

    /// Runs SQL that must succeed.
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// The rows of a query that must succeed, with `|` between values.
    pub fn rows(&mut self, sql: &str) -> Vec<String> {
        let answers = self.query(sql);
        assert!(!answers.iter().any(|answer| answer.starts_with("ERROR")), "{sql}: {answers:?}");
        answers.iter().filter_map(|answer| answer.strip_prefix("Row ")).map(str::to_owned).collect()
    }

    pub fn parse(&mut self, name: &str, sql: &str, oids: &[u32]) -> &mut Self {
        let mut body = strings(&[name, sql]);
        body.put_u16(oids.len() as u16);
        oids.iter().for_each(|&oid| body.put_u32(oid));
        self.message(b'P', &body)
    }

    /// Binds parameters given as text, and asks for text.
    pub fn bind(&mut self, portal: &str, statement: &str, values: &[&str]) -> &mut Self {
        let values: Vec<_> = values.iter().map(|value| Some(value.as_bytes())).collect();
        self.bind_formats(portal, statement, &[], &values, &[])
    }

    pub fn bind_formats(
        &mut self,
        portal: &str,
        statement: &str,
        formats: &[i16],
        values: &[Option<&[u8]>],
        result_formats: &[i16],
    ) -> &mut Self {
        let mut body = strings(&[portal, statement]);
        body.put_u16(formats.len() as u16);
        formats.iter().for_each(|&format| body.put_i16(format));
        body.put_u16(values.len() as u16);
        for value in values {
            body.put_i32(value.map_or(-1, |value| value.len() as i32));
            body.put_slice(value.unwrap_or_default());
        }
        body.put_u16(result_formats.len() as u16);
        result_formats.iter().for_each(|&format| body.put_i16(format));
        self.message(b'B', &body)
    }

    /// `kind` is `S` for a statement and `P` for a portal; so too for `close`.
    pub fn describe(&mut self, kind: char, name: &str) -> &mut Self {
        self.message(b'D', format!("{kind}{name}\0").as_bytes())
    }

    pub fn close(&mut self, kind: char, name: &str) -> &mut Self {
        self.message(b'C', format!("{kind}{name}\0").as_bytes())
    }

    pub fn execute(&mut self, portal: &str, max_rows: i32) -> &mut Self {
        self.message(b'E', &[&strings(&[portal])[..], &max_rows.to_be_bytes()].concat())
    }

    pub fn flush(&mut self) -> &mut Self {
        self.message(b'H', b"")
    }

    pub fn sync(&mut self) -> Vec<String> {
        self.message(b'S', b"").answers()
    }

    /// Runs a `COPY FROM STDIN`, and returns its command tag or its error.
    pub fn copy_in(&mut self, sql: &str, data: impl AsRef<[u8]>) -> String {
        let answer = self.send_query(sql).answer();
        assert!(answer.starts_with("CopyIn"), "{sql}: {answer}");
        let answers = self.message(b'd', data.as_ref()).message(b'c', b"").answers();
        let [outcome, _ready] = answers.try_into().unwrap();
        outcome
    }

    /// Runs a `COPY TO STDOUT`, and returns its data.
    pub fn copy_out(&mut self, sql: &str) -> String {
        let answers = self.query(sql);
        assert!(answers.contains(&"CopyDone".to_owned()), "{sql}: {answers:?}");
        answers.iter().filter_map(|answer| answer.strip_prefix("Data ")).collect()
    }

    /// The answers up to `ReadyForQuery` or the end of the connection.
    pub fn answers(&mut self) -> Vec<String> {
        let mut answers = vec![self.answer()];
        while !matches!(
            answers.last().unwrap().as_str(),
            "Ready" | "Ready T" | "Ready E" | "Closed"
        ) {
            answers.push(self.answer());
        }
        answers
    }

    pub fn answer(&mut self) -> String {
        let Some(tag) = self.byte() else { return "Closed".to_owned() };
        let mut length = [0; 4];
        self.socket.read_exact(&mut length).unwrap();
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.socket.read_exact(&mut body).unwrap();
        if tag == b'K' {
            self.key.clone_from(&body);
        } else if tag == b'E' {
            let fields = str::from_utf8(&body).unwrap().split('\0');
            let named = fields.filter(|field| field.starts_with(['t', 'c', 'n']));
            self.named = named.map(|field| format!("{}={}", &field[..1], &field[1..])).collect();
        }
        show(tag, &body)
    }

    /// The next byte, or `None` if the server has closed the connection.
    pub fn byte(&mut self) -> Option<u8> {
        let mut byte = [0];
        match self.socket.read(&mut byte) {
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => None,
            read => (read.unwrap() == 1).then_some(byte[0]),
        }
    }
}

fn strings(texts: &[&str]) -> Vec<u8> {
    texts.iter().flat_map(|text| text.bytes().chain([0])).collect()
}

fn show(tag: u8, mut body: &[u8]) -> String {
    let body = &mut body;
    match tag {
        b'R' => format!("Authentication {}", body.get_u32()),
        b'K' => "Key".to_owned(),
        b'S' => format!("Status {}={}", string(body), string(body)),
        b'v' => format!(
            "Negotiate {:#x} {}",
            body.get_u32(),
            list(body.get_u32(), " ", || string(body))
        ),
        b'Z' if *body == b"I" => "Ready".to_owned(),
        b'Z' => format!("Ready {}", char::from(body.get_u8())),
        b'1' => "Parsed".to_owned(),
        b'2' => "Bound".to_owned(),
        b'3' => "Released".to_owned(),
        b'n' => "NoData".to_owned(),
        b'I' => "Empty".to_owned(),
        b's' => "Suspended".to_owned(),
        b'C' => string(body),
        b't' => format!(
            "Parameters {}",
            list(body.get_u16().into(), " ", || body.get_u32().to_string())
        ),
        b'T' => format!("Fields {}", list(body.get_u16().into(), " ", || field(body))),
        b'D' => format!("Row {}", list(body.get_u16().into(), "|", || value(body))),
        b'G' => format!("CopyIn {}", (&body[1..]).get_u16()),
        b'H' => format!("CopyOut {}", (&body[1..]).get_u16()),
        b'd' => format!("Data {}", str::from_utf8(body).unwrap()),
        b'c' => "CopyDone".to_owned(),
        b'E' | b'N' => report(body),
        _ => panic!("unexpected message {:?}: {body:?}", char::from(tag)),
    }
}

fn list(count: u32, separator: &str, mut item: impl FnMut() -> String) -> String {
    (0..count).map(|_| item()).collect::<Vec<_>>().join(separator)
}

fn string(body: &mut &[u8]) -> String {
    let end = body.iter().position(|&byte| byte == 0).unwrap();
    let text = str::from_utf8(&body[..end]).unwrap().to_owned();
    body.advance(end + 1);
    text
}

/// `name:oid`, then any modifier in brackets, and `b` for the binary format.
fn field(body: &mut &[u8]) -> String {
    let name = string(body);
    let (_table, _column, oid, _length) =
        (body.get_u32(), body.get_u16(), body.get_u32(), body.get_i16());
    let modifier = match body.get_i32() {
        -1 => String::new(),
        modifier => format!("({modifier})"),
    };
    format!("{name}:{oid}{modifier}{}", if body.get_i16() == BINARY { "b" } else { "" })
}

fn value(body: &mut &[u8]) -> String {
    let Ok(length) = usize::try_from(body.get_i32()) else { return "NULL".to_owned() };
    show_value(&body.copy_to_bytes(length))
}

/// Printable text as it is, and anything else in hexadecimal.
pub fn show_value(bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok(text) if !text.contains(|c: char| c.is_control() && !c.is_whitespace()) => {
            text.to_owned()
        }
        _ => bytes.iter().fold("0x".to_owned(), |shown, byte| format!("{shown}{byte:02x}")),
    }
}

/// Severity, code and message, then the position and the context if there are any.
fn report(body: &mut &[u8]) -> String {
    let mut shown = String::new();
    while let code @ 1.. = body.get_u8() {
        let text = string(body);
        match code {
            b'V' => shown += &text,
            b'C' | b'M' => shown += &format!(" {text}"),
            b'P' => shown += &format!(" @{text}"),
            b'W' => shown += &format!(" [{text}]"),
            _ => {}
        }
    }
    shown
}
