//! The console's paths. Those under `/api/` take and give JSON.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{Method, Request, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::login::{Channel, Logins};
use crate::{PATIENCE, Site, guard};

type Response = hyper::Response<Full<Bytes>>;

const MAX_BODY_BYTES: usize = 1 << 20;

const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/console.css", "text/css; charset=utf-8", include_str!("../page/console.css")),
    ("/main.js", SCRIPT, include_str!("../page/main.js")),
    ("/base.js", SCRIPT, include_str!("../page/base.js")),
    ("/charts.js", SCRIPT, include_str!("../page/charts.js")),
    ("/cluster.js", SCRIPT, include_str!("../page/cluster.js")),
    ("/demo.js", SCRIPT, include_str!("../page/demo.js")),
    ("/editor.js", SCRIPT, include_str!("../page/editor.js")),
];

const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

pub struct Console {
    site: Arc<dyn Site>,
    hosts: Vec<String>,
    pub logins: Logins,
}

#[derive(Deserialize)]
struct Statement {
    channel: Channel,
    #[serde(default)]
    sql: String,
}

impl Console {
    pub fn new(site: Arc<dyn Site>, hosts: Vec<String>) -> Self {
        Self { site, hosts, logins: Logins::default() }
    }

    pub async fn respond(&self, request: Request<Incoming>) -> Response {
        if let Err(cause) = guard::check(request.headers(), &self.hosts) {
            return reply(StatusCode::FORBIDDEN, TEXT, format!("{cause}\n"));
        }
        let found = match (request.method(), request.uri().path()) {
            (&Method::POST, path) if path.starts_with("/api/") => {
                Some(self.call(request).await.unwrap_or_else(failure))
            }
            (&Method::GET | &Method::HEAD, "/ready") => Some(match self.site.check_ready().await {
                Ok(()) => reply(StatusCode::OK, TEXT, "ready\n"),
                Err(cause) => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{cause}\n")),
            }),
            (&Method::GET, "/metrics") => self
                .site
                .metrics()
                .await
                .map(|text| reply(StatusCode::OK, "text/plain; version=0.0.4", text)),
            (&Method::GET | &Method::HEAD, path) => FILES
                .iter()
                .find(|file| file.0 == path)
                .map(|&(_, kind, text)| reply(StatusCode::OK, kind, text)),
            _ => None,
        };
        found.unwrap_or_else(|| reply(StatusCode::NOT_FOUND, TEXT, "not found\n"))
    }

    /// The token is in a header and not a cookie, so a browser never sends it unasked.
    async fn call(&self, request: Request<Incoming>) -> Result<Response> {
        let (head, body) = request.into_parts();
        let body =
            tokio::time::timeout(PATIENCE, Limited::new(body, MAX_BODY_BYTES).collect()).await?;
        let body = body
            .map_err(|_| anyhow!("a request may have at most {MAX_BODY_BYTES} bytes"))?
            .to_bytes();
        let token = head
            .headers
            .get(AUTHORIZATION)
            .and_then(|it| it.to_str().ok()?.strip_prefix("Bearer "))
            .unwrap_or("");
        let value = match (head.uri.path(), self.logins.find(token)) {
            ("/api/login", _) => {
                json!(self.logins.add(self.site.clone(), serde_json::from_slice(&body)?).await?)
            }
            (_, None) => {
                return Ok(as_json(StatusCode::UNAUTHORIZED, json!({ "message": "log in first" })));
            }
            ("/api/logout", _) => json!(self.logins.remove(token)),
            ("/api/sql", Some(login)) => {
                let Statement { channel, sql } = serde_json::from_slice(&body)?;
                json!(login.run(channel, &sql).await?)
            }
            ("/api/cancel", Some(login)) => {
                json!(login.cancel(serde_json::from_slice::<Statement>(&body)?.channel).await?)
            }
            ("/api/demo", _) => {
                json!(self.site.demo(serde_json::from_slice(&body)?).await.transpose()?)
            }
            _ => return Ok(as_json(StatusCode::NOT_FOUND, json!({ "message": "not found" }))),
        };
        Ok(as_json(StatusCode::OK, value))
    }
}

fn failure(error: anyhow::Error) -> Response {
    let Some(error) = error.downcast_ref().and_then(tokio_postgres::Error::as_db_error) else {
        return as_json(StatusCode::BAD_REQUEST, json!({ "message": format!("{error:#}") }));
    };
    let code = error.code().code();
    // That class of errors is about who the user is.
    let status =
        if code.starts_with("28") { StatusCode::UNAUTHORIZED } else { StatusCode::BAD_REQUEST };
    as_json(
        status,
        json!({ "code": code, "message": error.message(), "detail": error.detail(), "hint": error.hint() }),
    )
}

fn as_json(status: StatusCode, value: Value) -> Response {
    reply(status, "application/json", value.to_string())
}

fn reply(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    for (name, value) in HEADERS.into_iter().chain([("content-type", kind)]) {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
