//! ELF files and tables of kernel symbols. Their parsers are private, so their sources are compiled in.

#[allow(dead_code, reason = "the program uses the rest")]
#[path = "../../../src/program/elf.rs"]
mod elf;
#[path = "../../../../introspect/src/kallsyms/table.rs"]
mod table;

use std::sync::LazyLock;

use crate::{Random, mutate};

/// What `table` makes.
#[derive(PartialEq)]
pub struct Symbol {
    address: u64,
    name: String,
    is_code: bool,
}

static PROGRAM: LazyLock<Vec<u8>> = LazyLock::new(|| std::fs::read("/bin/true").unwrap());

pub fn elf(random: &mut Random) -> bool {
    let mut file = PROGRAM.clone();
    // The dynamic section starts with a DT_NEEDED, and is the last to have a DT_STRTAB.
    let dynamic =
        memchr::memmem::rfind(&file, &[&5u64.to_le_bytes()[..]].concat()).unwrap_or(0).saturating_sub(256) & !7;
    mutate::few(random, |random| {
        let (start, length) = random.pick(&[(0, 64), (64, 800), (dynamic, 512), (0, file.len())]);
        let end = file.len().min(start + length);
        mutate::field(&mut file[start..end], random);
    });
    if random.one_in(10) {
        mutate::bytes(&mut file, random);
    }
    elf::Elf::parse(&file).is_ok_and(|elf| !elf.needed.is_empty())
}

pub fn kallsyms(random: &mut Random) -> bool {
    let (start, word) = random.pick(&[(0xffff_ffff_9a40_0000, 8), (0xc100_0000, 4)]);
    let mut bytes = table::tests::image(random.pick(&table::tests::LAYOUTS), start, word);
    let tokens = memchr::memmem::rfind(&bytes, b"0\x001\x002\x00").unwrap() & !7;
    mutate::few(random, |random| {
        // The count, the markers and the tokens matter most.
        let (start, length) = random.pick(&[(48, 40), (tokens - 200, 200), (tokens, 1000), (0, bytes.len())]);
        let end = bytes.len().min(start + length);
        mutate::field(&mut bytes[start..end], random);
    });
    if random.one_in(4) {
        mutate::bytes(&mut bytes, random);
    }
    let symbols = table::Image { bytes: &bytes, start, code: start + random.size(1 << 16) }.symbols();
    symbols.inspect(|symbols| assert!(symbols.is_sorted_by_key(|symbol| symbol.address))).is_some()
}
