//! The tokens of a type name. A method that returns `None` has met text that it cannot read.

pub(super) struct Lexer<'a> {
    pub text: &'a [u8],
    pub position: usize,
}

pub(super) fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

impl<'a> Lexer<'a> {
    /// The next byte that is not blank.
    pub fn peek(&mut self) -> Option<u8> {
        while self.text.get(self.position)?.is_ascii_whitespace() {
            self.position += 1;
        }
        self.text.get(self.position).copied()
    }

    pub fn eat(&mut self, symbol: u8) -> bool {
        let found = self.peek() == Some(symbol);
        self.position += usize::from(found);
        found
    }

    pub fn expect(&mut self, symbol: u8) -> Option<()> {
        self.eat(symbol).then_some(())
    }

    pub fn word(&mut self) -> Option<&'a [u8]> {
        self.peek()?;
        let rest = &self.text[self.position..];
        let length = rest.iter().take_while(|&&byte| is_word_byte(byte)).count();
        self.position += length;
        (length > 0).then_some(&rest[..length])
    }

    /// Only plain decimal digits: the server reads other spellings in ways of its own.
    pub fn number(&mut self) -> Option<u32> {
        let digits = self.word().filter(|digits| !matches!(digits, [b'0', _, ..]))?;
        str::from_utf8(digits).ok()?.parse().ok()
    }

    /// A string or identifier in any kind of quotes, without them and still escaped.
    pub fn quoted(&mut self) -> Option<&'a [u8]> {
        let quote = self.peek().filter(|byte| matches!(byte, b'\'' | b'"' | b'`'))?;
        let start = self.position + 1;
        let mut end = start;
        loop {
            match *self.text.get(end)? {
                b'\\' => end += 2,
                byte if byte != quote => end += 1,
                _ if self.text.get(end + 1) == Some(&quote) => end += 2,
                _ => break,
            }
        }
        self.position = end + 1;
        Some(&self.text[start..end])
    }

    /// A name of one or more dotted parts, unescaped.
    pub fn path(&mut self) -> Option<Vec<u8>> {
        let mut path = Vec::new();
        loop {
            match self.peek()? {
                quote @ (b'`' | b'"') => unescape(self.quoted()?, quote, &mut path)?,
                _ => path.extend_from_slice(self.word()?),
            }
            if !self.eat(b'.') {
                return Some(path);
            }
            path.push(b'.');
        }
    }

    /// Passes the name of a Tuple's element, if one comes before the type.
    pub fn skip_element_name(&mut self) {
        let start = self.position;
        let named = self.quoted().or_else(|| self.word()).is_some() && self.peek().is_some_and(is_word_byte);
        if !named {
            self.position = start;
        }
    }

    /// Passes one argument of any form, up to the comma or bracket that ends it.
    pub fn skip_argument(&mut self) -> Option<()> {
        let mut depth = 0_usize;
        loop {
            match self.peek()? {
                b'\'' | b'"' | b'`' => {
                    self.quoted()?;
                    continue;
                }
                b',' | b')' if depth == 0 => return Some(()),
                b'(' | b'[' => depth += 1,
                b')' | b']' => depth = depth.checked_sub(1)?,
                // These start comments and heredocs, in which the server would see no brackets.
                b'/' | b'#' | b'$' | 0x80.. => return None,
                b'-' if self.text.get(self.position + 1) == Some(&b'-') => return None,
                _ => {}
            }
            self.position += 1;
        }
    }

    /// Passes a list of arguments in brackets, if there is one.
    pub fn skip_arguments(&mut self) -> Option<()> {
        if self.eat(b'(') {
            self.skip_argument()?;
            while self.eat(b',') {
                self.skip_argument()?;
            }
            self.expect(b')')?;
        }
        Some(())
    }
}

/// Knows the escapes that the server writes.
fn unescape(escaped: &[u8], quote: u8, out: &mut Vec<u8>) -> Option<()> {
    let mut bytes = escaped.iter().copied();
    while let Some(byte) = bytes.next() {
        out.push(match byte {
            b'\\' => match bytes.next()? {
                b'0' => 0,
                b'b' => 0x08,
                b'f' => 0x0c,
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                literal @ (b'\\' | b'\'' | b'"' | b'`') => literal,
                _ => return None,
            },
            _ if byte == quote => bytes.next()?,
            _ => byte,
        });
    }
    Some(())
}
