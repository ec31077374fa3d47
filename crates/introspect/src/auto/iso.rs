//! Writes an ISO 9660 image of one folder, with Rock Ridge names for Unix and Joliet names for Windows.
//!
//! The files stream through, so their size costs no memory. There are no subfolders, and every date is the same.

use std::io::{self, Read, Write};

const SECTOR: usize = 2048;
const SYSTEM_AREA: usize = 16;
/// After three volume descriptors.
const PATH_TABLES: usize = SYSTEM_AREA + 3;
/// After two path tables for each tree.
const DIRECTORIES: usize = PATH_TABLES + 4;
/// A record has no room for a Rock Ridge name, which goes into such a slot. The slots come right after their
/// directory, since readers that only go forwards look for them nowhere else.
const SLOT_BYTES: usize = 512;
const NAME_PIECE_BYTES: usize = 250;
const JOLIET_NAME_UNITS: usize = 103;
const PATH_TABLE_BYTES: u32 = 10;
/// Drivers read ahead.
const TRAILING_SECTORS: usize = 150;

const PRIMARY: u8 = 1;
const SUPPLEMENTARY: u8 = 2;
const TERMINATOR: u8 = 255;
const FLAG_DIRECTORY: u8 = 2;
const MODE_DIRECTORY: u32 = 0o040_555;
const MODE_FILE: u32 = 0o100_555;
/// The first of January 2000.
const DATE: [u8; 7] = [100, 1, 1, 0, 0, 0, 0];
const VOLUME: &str = "RETAKE";

pub(super) struct Member<'a> {
    /// 1 to 255 bytes.
    pub name: &'a str,
    pub bytes: u32,
    pub contents: Box<dyn Read + 'a>,
}

/// A first sector and a length in bytes.
#[derive(Clone, Copy, Default)]
struct Extent(u32, u32);

#[derive(Clone, Copy, PartialEq)]
enum Tree {
    RockRidge,
    Joliet,
}

pub(super) fn write(members: Vec<Member>, out: &mut impl Write) -> io::Result<()> {
    let trees = [Tree::RockRidge, Tree::Joliet];
    let mut next = DIRECTORIES;
    let mut place = |bytes: usize| {
        let extent = Extent(next as u32, bytes as u32);
        next += bytes.div_ceil(SECTOR);
        extent
    };
    // A directory's size does not depend on where things lie.
    let (somewhere, anywhere) = (Extent::default(), vec![Extent::default(); members.len()]);
    let [own, joliet] = trees.map(|tree| directory(tree, somewhere, somewhere, &members, &anywhere).len());
    let [own, names, joliet] = [own, (members.len() + 1) * SLOT_BYTES, joliet].map(&mut place);
    let roots = [own, joliet];
    let extents: Vec<_> = members.iter().map(|member| place(member.bytes as usize)).collect();
    let total = u32::try_from(next + TRAILING_SECTORS).map_err(|_| io::ErrorKind::FileTooLarge)?;

    let mut sectors = |bytes: &[u8]| out.write_all(&padded(bytes.to_vec(), SECTOR));
    sectors(&[0; SYSTEM_AREA * SECTOR])?;
    trees.iter().zip(roots).try_for_each(|(&tree, root)| sectors(&volume_descriptor(tree, root, total)))?;
    sectors(&descriptor_head(TERMINATOR))?;
    for Extent(root, _) in roots {
        sectors(&[&[1, 0][..], &root.to_le_bytes(), &1u16.to_le_bytes()].concat())?;
        sectors(&[&[1, 0][..], &root.to_be_bytes(), &1u16.to_be_bytes()].concat())?;
    }
    sectors(&directory(Tree::RockRidge, own, names, &members, &extents))?;
    let slots = std::iter::once(extension()).chain(members.iter().map(|member| alternate_name(member.name)));
    sectors(&slots.flat_map(|slot| padded(slot, SLOT_BYTES)).collect::<Vec<_>>())?;
    sectors(&directory(Tree::Joliet, joliet, names, &members, &extents))?;
    for Member { name, bytes, contents } in members {
        if io::copy(&mut contents.take(bytes.into()), out)? != u64::from(bytes) {
            return Err(io::Error::other(format!("{name} has shrunk while it was read")));
        }
        out.write_all(&vec![0; (bytes as usize).next_multiple_of(SECTOR) - bytes as usize])?;
    }
    out.write_all(&vec![0; TRAILING_SECTORS * SECTOR])
}

fn padded(mut bytes: Vec<u8>, unit: usize) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(unit), 0);
    bytes
}

fn both(value: u32) -> Vec<u8> {
    [value.to_le_bytes(), value.to_be_bytes()].concat()
}

fn both_short(value: u16) -> Vec<u8> {
    [value.to_le_bytes(), value.to_be_bytes()].concat()
}

fn descriptor_head(kind: u8) -> Vec<u8> {
    [&[kind][..], b"CD001\x01"].concat()
}

fn volume_descriptor(tree: Tree, root: Extent, total: u32) -> Vec<u8> {
    let is_joliet = tree == Tree::Joliet;
    let text = |text: &str, bytes: usize| {
        let text = format!("{text:bytes$}");
        let encoded =
            if is_joliet { text.encode_utf16().flat_map(u16::to_be_bytes).collect() } else { text.into_bytes() };
        encoded[..bytes].to_vec()
    };
    let tables = (PATH_TABLES + 2 * usize::from(is_joliet)) as u32;
    let fields: [(usize, Vec<u8>); 13] = [
        (0, descriptor_head(if is_joliet { SUPPLEMENTARY } else { PRIMARY })),
        (8, text("", 32)),
        (40, text(VOLUME, 32)),
        (80, both(total)),
        // The escape sequence for UCS-2.
        (88, if is_joliet { b"%/E".into() } else { Vec::new() }),
        // The only volume of its set, and the size of a block.
        (120, [1, 1, SECTOR as u16].map(both_short).concat()),
        (132, both(PATH_TABLE_BYTES)),
        (140, tables.to_le_bytes().into()),
        (148, (tables + 1).to_be_bytes().into()),
        (156, record(&[0], root, FLAG_DIRECTORY, &[])),
        // Blank identifiers, unset dates, and the version of the structure.
        (190, text("", 623)),
        (813, b"0000000000000000\0".repeat(4)),
        (881, vec![1]),
    ];
    let mut sector = vec![0; SECTOR];
    fields.iter().for_each(|(at, bytes)| sector[*at..][..bytes.len()].copy_from_slice(bytes));
    sector
}

fn record(identifier: &[u8], Extent(sector, bytes): Extent, flags: u8, system_use: &[u8]) -> Vec<u8> {
    let fixed = [&[0, 0][..], &both(sector), &both(bytes), &DATE, &[flags, 0, 0], &both_short(1)].concat();
    let named = padded([&fixed, &[identifier.len() as u8][..], identifier].concat(), 2);
    let mut record = padded([&named, system_use].concat(), 2);
    record[0] = record.len() as u8;
    record
}

fn directory(tree: Tree, own: Extent, names: Extent, members: &[Member], extents: &[Extent]) -> Vec<u8> {
    let rock_ridge = |entries: &[Vec<u8>]| if tree == Tree::RockRidge { entries.concat() } else { Vec::new() };
    let start = [entry(b"SP", &[0xbe, 0xef, 0]), attributes(MODE_DIRECTORY), continuation(names, 0, &extension())];
    let dots = [
        record(&[0], own, FLAG_DIRECTORY, &rock_ridge(&start)),
        record(&[1], own, FLAG_DIRECTORY, &rock_ridge(&[attributes(MODE_DIRECTORY)])),
    ];
    let file = |(index, member): (usize, &Member)| {
        let identifier = match tree {
            Tree::RockRidge => format!("F{index:07}.;1").into_bytes(),
            Tree::Joliet => joliet_name(member.name, index),
        };
        let entries = [attributes(MODE_FILE), continuation(names, index + 1, &alternate_name(member.name))];
        let record = record(&identifier, extents[index], 0, &rock_ridge(&entries));
        (identifier, record)
    };
    let mut files: Vec<_> = members.iter().enumerate().map(file).collect();
    files.sort();
    let mut bytes = Vec::new();
    for record in dots.into_iter().chain(files.into_iter().map(|(_, record)| record)) {
        if bytes.len() % SECTOR + record.len() > SECTOR {
            bytes = padded(bytes, SECTOR);
        }
        bytes.extend(record);
    }
    padded(bytes, SECTOR)
}

/// Whether Windows can have a file of this name, and finds it under that on the disc.
pub(super) fn suits_windows(name: &str) -> bool {
    name.encode_utf16().count() <= JOLIET_NAME_UNITS && !name.contains(|c| c < ' ' || "\"*:<>?\\|".contains(c))
}

fn joliet_name(name: &str, index: usize) -> Vec<u8> {
    let name = if suits_windows(name) { name.into() } else { format!("renamed~{index}") };
    name.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

/// An entry of the System Use Sharing Protocol.
fn entry(signature: &[u8; 2], body: &[u8]) -> Vec<u8> {
    [signature, &[4 + body.len() as u8, 1][..], body].concat()
}

/// A mode, one link, and root as the owner.
fn attributes(mode: u32) -> Vec<u8> {
    entry(b"PX", &[mode, 1, 0, 0].map(both).concat())
}

fn continuation(Extent(first, _): Extent, slot: usize, entries: &[u8]) -> Vec<u8> {
    let at = first as usize * SECTOR + slot * SLOT_BYTES;
    entry(b"CE", &[at / SECTOR, at % SECTOR, entries.len()].map(|number| both(number as u32)).concat())
}

fn extension() -> Vec<u8> {
    const IDENTIFIER: &[u8] = b"RRIP_1991A";
    entry(b"ER", &[&[IDENTIFIER.len() as u8, 0, 0, 1], IDENTIFIER].concat())
}

fn alternate_name(name: &str) -> Vec<u8> {
    let pieces = name.as_bytes().chunks(NAME_PIECE_BYTES);
    let count = pieces.len();
    pieces.zip(1..).flat_map(|(piece, number)| entry(b"NM", &[&[u8::from(number < count)], piece].concat())).collect()
}
