//! Sizes in bytes, as flags take them.

/// Reads a size such as `4096`, `64kB` or `1GiB`. As in PostgreSQL, units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &text[..text.len() - unit.len()];
    let unit_bytes: u64 = match unit.trim().to_ascii_lowercase().as_str() {
        _ if digits.is_empty() => {
            return Err("expected a number of bytes, or a size such as 64MB".to_owned());
        }
        "" | "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        _ => return Err("expected a whole number followed by kB, MB or GB".to_owned()),
    };
    match digits.parse().ok().and_then(|count| unit_bytes.checked_mul(count)) {
        None => Err("the size is too large".to_owned()),
        Some(0) => Err("the size must be more than zero".to_owned()),
        Some(bytes) => Ok(bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn units_are_powers_of_1024() {
        for (text, bytes) in
            [("4096", 4096), ("64kB", 65_536), ("3 MiB", 3_145_728), ("2g", 2_147_483_648)]
        {
            assert_eq!(parse_size(text), Ok(bytes));
        }
    }

    #[test]
    fn refuses_what_is_not_a_size() {
        for text in
            ["", "MB", "-1", "0", "1.5GB", "1 parsec", "99999999999999999999", "17179869184GB"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
