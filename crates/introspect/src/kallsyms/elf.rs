//! Symbols as an ELF file for gdb: sections without contents, and a symbol table.

use retake_machine::Architecture;

use super::KernelSymbols;

const ET_EXEC: u64 = 2;
const EM_386: u64 = 3;
const EM_AARCH64: u64 = 183;
const EM_X86_64: u64 = 62;
const SHT_SYMTAB: u64 = 2;
const SHT_STRTAB: u64 = 3;
const SHT_NOBITS: u64 = 8;
const SHF_ALLOC_EXECINSTR: u64 = 6;
const GLOBAL_OBJECT: u64 = 0x11;
const GLOBAL_FUNCTION: u64 = 0x12;

/// One table has the names of the sections and of the symbols. These are at offsets 1, 7 and 15.
const SECTION_NAMES: &[u8] = b"\0.text\0.symtab\0.strtab\0";
const TEXT_SECTION: u64 = 1;
const STRING_SECTION: u64 = 3;

fn put(file: &mut Vec<u8>, fields: &[(u64, usize)]) {
    fields.iter().for_each(|&(value, size)| file.extend(&value.to_le_bytes()[..size]));
}

impl KernelSymbols {
    /// A symbol file with the addresses of this boot.
    pub fn to_elf(&self, architecture: Architecture) -> Vec<u8> {
        let (machine, word) = match architecture {
            Architecture::X86_64 => (EM_X86_64, 8),
            Architecture::I386 => (EM_386, 4),
            Architecture::Aarch64 => (EM_AARCH64, 8),
        };
        let (header_size, section_size, symbol_size) = if word == 8 { (64, 64, 24) } else { (52, 40, 16) };
        let (mut names, mut table) = (SECTION_NAMES.to_vec(), vec![0; symbol_size as usize]);
        for (index, symbol) in self.symbols.iter().enumerate() {
            let kind = if symbol.is_code { GLOBAL_FUNCTION } else { GLOBAL_OBJECT };
            let size = self.symbols.get(index + 1).map_or(0, |next| next.address - symbol.address);
            let (extent, about) = ([(symbol.address, word), (size, word)], [(kind, 2), (TEXT_SECTION, 2)]);
            put(&mut table, &[(names.len() as u64, 4)]);
            put(&mut table, if word == 8 { [about, extent] } else { [extent, about] }.as_flattened());
            names.extend(symbol.name.bytes().chain([0]));
        }
        let address = |symbol: Option<&super::Symbol>| symbol.map_or(0, |symbol| symbol.address);
        let (first, last) = (address(self.symbols.first()), address(self.symbols.last()));
        let (table_at, table_size) = (header_size + 4 * section_size, table.len() as u64);

        let mut file = [&b"\x7fELF"[..], &[word as u8 / 4, 1, 1], &[0; 9]].concat();
        put(&mut file, &[(ET_EXEC, 2), (machine, 2), (1, 4), (0, word), (0, word), (header_size, word), (0, 4)]);
        put(&mut file, &[header_size, 0, 0, section_size, 4, STRING_SECTION].map(|field| (field, 2)));
        // Name, type, flags, address, offset, size, link, info, alignment, and the size of an entry.
        for section in [
            [0; 10],
            [1, SHT_NOBITS, SHF_ALLOC_EXECINSTR, first, table_at, (last - first).saturating_add(1), 0, 0, 1, 0],
            [7, SHT_SYMTAB, 0, 0, table_at, table_size, STRING_SECTION, 1, word as u64, symbol_size],
            [15, SHT_STRTAB, 0, 0, table_at + table_size, names.len() as u64, 0, 0, 1, 0],
        ] {
            let sizes = [4, 4, word, word, word, word, 4, 4, word, word];
            put(&mut file, &section.into_iter().zip(sizes).collect::<Vec<_>>());
        }
        [file, table, names].concat()
    }
}
