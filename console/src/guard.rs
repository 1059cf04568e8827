//! Keeps other sites from using a visitor's browser against the console.
//!
//! A page elsewhere can send requests here, and these carry its origin. It can also point a name of its
//! own at this address, and so become the same origin. So only known names are served.

use std::net::IpAddr;

use hyper::HeaderMap;
use hyper::header::{HOST, ORIGIN};
use hyper::http::uri::Authority;

pub fn check(headers: &HeaderMap, hosts: &[String]) -> Result<(), &'static str> {
    let authority = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or("");
    let is_known = |name: &str| {
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || hosts
                .iter()
                .map(String::as_str)
                .chain(["localhost"])
                .any(|it| it.eq_ignore_ascii_case(name))
    };
    if authority.contains('@') || !authority.parse().is_ok_and(|it: Authority| is_known(it.host()))
    {
        return Err("this host name is not the console's: allow it with --console-host");
    }
    let is_own = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(authority))
    };
    match headers.get(ORIGIN) {
        Some(origin) if !origin.to_str().is_ok_and(is_own) => {
            Err("requests from other origins are refused")
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_hosts_and_the_own_origin_pass() {
        for (host, origin, passes) in [
            ("127.0.0.1:8433", None, true),
            ("[::1]:8433", Some("http://[::1]:8433"), true),
            ("LOCALHOST", Some("http://localhost"), true),
            ("db.example:8433", Some("https://db.example:8433"), true),
            ("other.example:8433", Some("http://other.example:8433"), false),
            ("localhost.other.example", None, false),
            ("other.example@localhost", None, false),
            ("", None, false),
            ("localhost:8433", Some("http://localhost:8000"), false),
            ("localhost:8433", Some("null"), false),
        ] {
            let headers = [(HOST, Some(host)), (ORIGIN, origin)].into_iter();
            let headers = headers.filter_map(|(name, value)| Some((name, value?.parse().unwrap())));
            assert_eq!(
                check(&headers.collect(), &["db.example".into()]).is_ok(),
                passes,
                "{host} {origin:?}"
            );
        }
    }
}
