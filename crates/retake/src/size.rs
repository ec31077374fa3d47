//! Sizes as QEMU spells them: a number, with K, M, G or T for powers of 1024.

const MIB: u64 = 1 << 20;

pub type Budget = Option<u64>;

pub fn bytes(text: &str) -> Result<u64, String> {
    parse(text, 1)
}

/// Nothing, as in an empty variable, leaves the default.
pub fn budget(text: &str) -> Result<Budget, String> {
    (!text.is_empty()).then(|| bytes(text)).transpose()
}

/// A bare number counts mebibytes.
pub fn mebibytes(text: &str) -> Result<u32, String> {
    let bytes = parse(text, MIB)?;
    let whole = u32::try_from(bytes / MIB).ok().filter(|_| bytes.is_multiple_of(MIB));
    whole.ok_or_else(|| format!("{text:?} is not a possible number of mebibytes"))
}

fn parse(text: &str, bare_unit: u64) -> Result<u64, String> {
    let (number, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = match suffix.to_ascii_uppercase().as_str() {
        "" => Some(bare_unit),
        "B" => Some(1),
        "K" | "KB" | "KIB" => Some(1 << 10),
        "M" | "MB" | "MIB" => Some(MIB),
        "G" | "GB" | "GIB" => Some(1 << 30),
        "T" | "TB" | "TIB" => Some(1 << 40),
        _ => None,
    };
    let size = unit.zip(number.parse::<f64>().ok()).map(|(unit, number)| number * unit as f64);
    size.filter(|&size| size < u64::MAX as f64)
        .map(|size| size as u64)
        .ok_or_else(|| format!("{text:?} is not a size such as 512M or 2G"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_suffixes_and_fractions() {
        assert_eq!(["512", "2G", "1.5g", "4096K"].map(mebibytes), [Ok(512), Ok(2048), Ok(1536), Ok(4)]);
        assert_eq!(["0", "10", "1MiB"].map(bytes), [Ok(0), Ok(10), Ok(MIB)]);
        for text in ["", "-1", "G", "1X", "1K", "99999999T", "1e3"] {
            assert!(mebibytes(text).is_err(), "{text}");
        }
    }
}
