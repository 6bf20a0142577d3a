//! Parses and formats the sizes that flags take.

use std::fmt;

use wirecall::__private::parse_size;

/// A number of bytes.
#[derive(Clone, Copy)]
pub(crate) struct Size(pub(crate) usize);

/// Reads `65536`, `500kB` or `16MiB`.
pub(crate) fn parse(text: &str) -> Result<Size, &'static str> {
    let bytes = parse_size(text).and_then(|bytes| usize::try_from(bytes).ok());
    bytes.filter(|&bytes| bytes > 0).map(Size).ok_or("write a size, as in 65536, 500kB or 16MiB")
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            bytes if bytes.is_multiple_of(1 << 20) => write!(f, "{} MiB", bytes >> 20),
            bytes => write!(f, "{bytes} bytes"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_a_whole_number_above_zero_with_any_unit() {
        let shown = ["7", "500kB", "16 mib"].map(|text| parse(text).unwrap().to_string());
        assert_eq!(shown, ["7 bytes", "500000 bytes", "16 MiB"]);
        for text in ["", "0", "-1", "1.5MB", "MiB", "1TB", "1#", "%31", "99999999999999GiB"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
