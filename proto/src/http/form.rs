//! `multipart/form-data`: external tables, and parameters too long for a URL.

use memchr::memmem;

use super::{HttpError, is_read_as_written, split_header, split_line};

const MAX_PARTS: usize = 10_000;
const DAMAGED: HttpError = HttpError::Malformed("the multipart form is damaged");

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    pub name: &'a str,
    /// It has a file name, which makes it an external table.
    pub is_file: bool,
    pub content: &'a [u8],
}

/// The parts of a form, as far as they have come.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Form<'a> {
    pub parts: Vec<Part<'a>>,
    /// The closing boundary was seen.
    pub is_whole: bool,
}

impl<'a> Form<'a> {
    /// Whether ClickHouse takes a body of this type for a form.
    pub fn is_type(content_type: &[u8]) -> bool {
        content_type.starts_with(b"multipart/form-data")
    }

    /// Reads the parts that are whole in `body`.
    pub fn parse(content_type: &[u8], body: &'a [u8]) -> Result<Self, HttpError> {
        let boundary = attribute(content_type, "boundary").filter(|boundary| !boundary.is_empty());
        let boundary = boundary.ok_or(HttpError::Malformed("the multipart form has no boundary"))?;
        let delimiter = [b"\r\n--", boundary].concat();
        let mut form = Self::default();
        let Some(first) = memmem::find(body, &delimiter[2..]) else { return Ok(form) };
        let mut rest = &body[first + delimiter.len() - 2..];
        while !rest.starts_with(b"--") {
            let Some(end) = memmem::find(rest, &delimiter) else { return Ok(form) };
            if form.parts.len() == MAX_PARTS {
                return Err(HttpError::TooLarge { what: "parts in its form", limit: MAX_PARTS });
            }
            form.parts.push(Part::parse(&rest[..end])?);
            rest = &rest[end + delimiter.len()..];
        }
        form.is_whole = true;
        Ok(form)
    }

    /// The form as a body with a `boundary` that none of its parts holds.
    pub fn encode(&self, boundary: &str) -> Vec<u8> {
        let mut body = Vec::new();
        for Part { name, is_file, content } in &self.parts {
            let file = if *is_file { format!("; filename=\"{name}\"") } else { String::new() };
            body.extend(
                format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"{file}\r\n\r\n")
                    .bytes(),
            );
            body.extend_from_slice(content);
            body.extend_from_slice(b"\r\n");
        }
        body.extend(format!("--{boundary}--\r\n").bytes());
        body
    }
}

impl<'a> Part<'a> {
    /// `bytes` runs from the end of one boundary to the next.
    fn parse(bytes: &'a [u8]) -> Result<Self, HttpError> {
        let (_, mut at) =
            split_line(bytes).filter(|(line, _)| line.trim_ascii().is_empty()).ok_or(DAMAGED)?;
        let mut disposition = None;
        loop {
            let (line, length) = split_line(&bytes[at..]).ok_or(DAMAGED)?;
            at += length;
            if line.is_empty() {
                break;
            }
            let (name, value) = split_header(line)?;
            disposition = disposition.or(name.eq_ignore_ascii_case(b"content-disposition").then_some(value));
        }
        let disposition = disposition.ok_or(DAMAGED)?;
        let name = attribute(disposition, "name").and_then(|name| str::from_utf8(name).ok());
        let name =
            name.filter(|name| is_read_as_written(name.as_bytes()) && !name.contains(['"', '\\', ';']));
        Ok(Self {
            name: name.ok_or(HttpError::Malformed("a part of the form has no plain name"))?,
            is_file: attribute(disposition, "filename").is_some(),
            content: &bytes[at..],
        })
    }
}

/// The value of `name` in a header such as `form-data; name="query"`.
fn attribute<'a>(header: &'a [u8], name: &str) -> Option<&'a [u8]> {
    header.split(|byte| *byte == b';').skip(1).find_map(|item| {
        let (key, value) = item.split_at(memchr::memchr(b'=', item)?);
        let value = value[1..].trim_ascii();
        let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        key.trim_ascii().eq_ignore_ascii_case(name.as_bytes()).then_some(unquoted.unwrap_or(value))
    })
}
