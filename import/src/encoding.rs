//! Finds out a file's character encoding, and reads the file as UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Result, bail, ensure};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, MACINTOSH, UTF_8, UTF_16BE, UTF_16LE};
use oem_cp::code_table::{DECODING_TABLE_CP437, DECODING_TABLE_CP850, DECODING_TABLE_CP852};

const CHUNK_BYTES: usize = 64 << 10;

/// How much of the lines that are not ASCII is enough to tell a code page.
const EVIDENCE_BYTES: usize = 256 << 10;

/// How files begin that are not text.
const SIGNATURES: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet: unpack it, or save it as CSV"),
    (b"\xD0\xCF\x11\xE0", "a spreadsheet: save it as CSV"),
    (b"\x1F\x8B", "compressed: unpack it, as in `zcat FILE | crescando import - --table NAME`"),
    (b"PAR1\x15", "a Parquet file: convert it to CSV"),
    (b"%PDF-", "a PDF document"),
    (b"\xFF\xFE\0\0", "in UTF-32: convert it to UTF-8, as iconv does"),
    (b"\0\0\xFE\xFF", "in UTF-32: convert it to UTF-8, as iconv does"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Charset {
    Standard(&'static Encoding),
    /// A code page of DOS: its name, and the characters of the bytes above ASCII.
    Dos(&'static str, &'static [char; 128]),
}

static CP850: Charset = Charset::Dos("cp850", &DECODING_TABLE_CP850);

impl Charset {
    pub fn named(label: &str) -> Result<Charset, &'static str> {
        match label.to_ascii_lowercase().as_str() {
            "cp437" => Ok(Charset::Dos("cp437", &DECODING_TABLE_CP437)),
            "cp850" => Ok(CP850),
            "cp852" => Ok(Charset::Dos("cp852", &DECODING_TABLE_CP852)),
            "latin-1" => Ok(Charset::Standard(encoding_rs::WINDOWS_1252)),
            "cp932" => Ok(Charset::Standard(encoding_rs::SHIFT_JIS)),
            label => Encoding::for_label_no_replacement(label.as_bytes())
                .map(Charset::Standard)
                .ok_or("expected the like of utf-8, utf-16le, windows-1252 or cp850"),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Charset::Standard(encoding) => encoding.name(),
            Charset::Dos(name, _) => name,
        }
    }

    /// Reads the whole of `file` unless its first bytes settle it.
    pub fn detect(file: impl Read, notes: &mut Vec<String>) -> Result<Charset> {
        let mut file = BufReader::with_capacity(CHUNK_BYTES, file);
        let head = file.fill_buf()?;
        if let Some((_, kind)) = SIGNATURES.iter().find(|(start, _)| head.starts_with(start)) {
            bail!("the file is {kind}");
        }
        if let Some(encoding) = Encoding::for_bom(head).map(|it| it.0).or_else(|| utf16(head)) {
            return Ok(Charset::Standard(encoding));
        }
        let Some(evidence) = lines_beyond_ascii(file)? else { return Ok(Charset::Standard(UTF_8)) };
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&evidence, true);
        let guess = Charset::Standard(detector.guess(None, Utf8Detection::Deny));
        // The detector knows the Web's encodings, not those of old Macs and of DOS.
        let reading = |charset: Charset| Some((charset, charset.plausible_text(&evidence)?));
        let readings = match reading(guess) {
            Some(reading) => vec![reading],
            None => [Charset::Standard(MACINTOSH), CP850].into_iter().filter_map(reading).collect(),
        };
        let [(charset, text)] = &readings[..] else {
            bail!(
                "the file is not UTF-8, and its code page is not clear: name it, as in \
                 --encoding {}, macintosh or cp850",
                guess.name().to_lowercase(),
            )
        };
        let mut cells = text.split([',', ';', '\t', '|', '"', '\r', '\n']);
        let example: String =
            cells.find(|cell| !cell.is_ascii()).unwrap_or("").chars().take(40).collect();
        notes.push(format!(
            "read as {}, which gives \"{example}\"; if that is garbled, use --encoding",
            charset.name(),
        ));
        Ok(*charset)
    }

    /// `None` if a word has in its middle what words do not.
    fn plausible_text(self, bytes: &[u8]) -> Option<String> {
        let mut text = String::new();
        self.decode(bytes).read_to_string(&mut text).ok()?;
        let chars: Vec<char> = text.chars().collect();
        let is_odd = |around: &[char]| {
            let (before, it, after) = (around[0], around[1], around[2]);
            let is_sign =
                !it.is_alphabetic() && !it.is_whitespace() && !"’‘´–—…·°®™\u{AD}".contains(it);
            let is_inside = before.is_ascii_alphabetic() && after.is_ascii_lowercase();
            let breaks_case = before.is_ascii_lowercase() && it.is_uppercase();
            !it.is_ascii() && (it.is_control() || breaks_case || (is_inside && is_sign))
        };
        let odd = chars.windows(3).filter(|around| is_odd(around)).count();
        (odd * 20 <= chars.iter().filter(|it| !it.is_ascii()).count()).then_some(text)
    }

    /// The text as UTF-8, less a byte-order mark. Bytes that mean nothing in the encoding are an error.
    pub fn decode<R: Read>(self, bytes: R) -> Decoded<R> {
        let decoder = match self {
            Charset::Standard(encoding) => Ok(encoding.new_decoder_with_bom_removal()),
            Charset::Dos(_, table) => Err(table),
        };
        let bytes = BufReader::with_capacity(CHUNK_BYTES, bytes);
        Decoded { bytes, charset: self, decoder, text: String::new(), taken: 0, end: None }
    }
}

/// UTF-16 with no mark shows by the zero in every other byte of its delimiters and digits.
fn utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |start: usize| head.iter().skip(start).step_by(2).filter(|&&it| it == 0).count();
    let prevails = |these: usize, others: usize| these * 10 > head.len() && these > others * 8;
    let (even, odd) = (zeros(0), zeros(1));
    prevails(odd, even).then_some(UTF_16LE).or(prevails(even, odd).then_some(UTF_16BE))
}

/// The first lines that are not ASCII, or `None` if all of the file is UTF-8.
fn lines_beyond_ascii(mut file: impl BufRead) -> Result<Option<Vec<u8>>> {
    let (mut evidence, mut chunk, mut number) = (Vec::new(), Vec::new(), 1);
    let (mut valid_lines, mut invalid_lines, mut first_invalid) = (0, 0, None);
    while evidence.len() < EVIDENCE_BYTES || first_invalid.is_none() {
        chunk.clear();
        file.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
        // On to a byte that cannot continue a character of UTF-8 or of a two-byte code page.
        while chunk.last().is_some_and(|&it| it >= b'0') && chunk.len() < 1024 * CHUNK_BYTES {
            if file.by_ref().take(1).read_to_end(&mut chunk)? == 0 {
                break;
            }
        }
        if chunk.is_empty() {
            break;
        }
        for line in chunk.split_inclusive(|&it| it == b'\n') {
            if !line.is_ascii() {
                if str::from_utf8(line).is_ok() {
                    valid_lines += 1;
                } else {
                    invalid_lines += 1;
                    first_invalid.get_or_insert(number);
                }
                if evidence.len() < EVIDENCE_BYTES {
                    evidence.extend_from_slice(line);
                }
            }
            number += u64::from(line.ends_with(b"\n"));
        }
    }
    let Some(line) = first_invalid else { return Ok(None) };
    // A few short lines of an Asian code page are UTF-8 by chance.
    ensure!(
        valid_lines * 20 < invalid_lines,
        "line {line} is not UTF-8, but other lines are: mend it, or name one encoding with --encoding",
    );
    Ok(Some(evidence))
}

pub(crate) struct Decoded<R> {
    bytes: BufReader<R>,
    charset: Charset,
    decoder: Result<Decoder, &'static [char; 128]>,
    text: String,
    taken: usize,
    end: Option<End>,
}

#[derive(PartialEq)]
enum End {
    Clean,
    Malformed,
}

impl<R: Read> BufRead for Decoded<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.taken == self.text.len() && self.end.is_none() {
            let bytes = self.bytes.fill_buf()?;
            self.end = bytes.is_empty().then_some(End::Clean);
            self.taken = 0;
            self.text.clear();
            self.text.reserve(4 * CHUNK_BYTES);
            let read = match &mut self.decoder {
                Ok(decoder) => {
                    let (result, read) = decoder.decode_to_string_without_replacement(
                        bytes,
                        &mut self.text,
                        bytes.is_empty(),
                    );
                    if let DecoderResult::Malformed(..) = result {
                        self.end = Some(End::Malformed);
                    }
                    read
                }
                Err(table) => {
                    self.text = oem_cp::decode_string_complete_table(bytes, table);
                    bytes.len()
                }
            };
            self.bytes.consume(read);
        }
        if self.taken == self.text.len() && self.end == Some(End::Malformed) {
            let name = self.charset.name();
            let message = format!("the bytes are not {name}: name the encoding with --encoding");
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        Ok(&self.text.as_bytes()[self.taken..])
    }

    fn consume(&mut self, amount: usize) {
        self.taken += amount;
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}
