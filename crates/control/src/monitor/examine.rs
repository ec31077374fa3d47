//! Memory and values in gdb's formats: `x`, `xp` and `print`.

use retake_machine::Machine;

use super::Call;
use crate::actions::{Space, unmapped};
use crate::error::{Result, refuse};

const MAX_COUNT: usize = 1 << 16;

struct Format {
    count: usize,
    letter: char,
    /// In bytes.
    size: Option<usize>,
}

impl Format {
    fn parse(text: &str) -> Result<Self> {
        let letters = text.trim_start_matches(|c: char| c.is_ascii_digit());
        let count = match &text[..text.len() - letters.len()] {
            "" => 1,
            digits => digits.parse().unwrap_or(usize::MAX),
        };
        if count > MAX_COUNT {
            return refuse(format!("the count is at most {MAX_COUNT}: memsave and pmemsave save more"));
        }
        let mut format = Self { count, letter: 'x', size: None };
        for letter in letters.chars() {
            match "bhwg".find(letter) {
                Some(index) => format.size = Some(1 << index),
                None if "xduoci".contains(letter) => format.letter = letter,
                None => return refuse(format!("{letter:?} is no format (x d u o c i) and no size (b h w g)")),
            }
        }
        Ok(format)
    }

    /// A value of `size` bytes, as wide as any other of that size.
    fn cell(&self, value: u64, size: usize) -> String {
        let (unused, decimal) = (64 - 8 * size as u32, (size * 8 * 3).div_ceil(10) + 1);
        match self.letter {
            'd' => format!("{:decimal$}", (value << unused).cast_signed() >> unused),
            'u' => format!("{value:decimal$}"),
            'o' => format!("0{value:00$o}", (size * 8).div_ceil(3)),
            'c' => format!("'{}'", (value as u8).escape_ascii()),
            _ => format!("0x{value:00$x}", 2 * size),
        }
    }
}

pub(super) fn print(call: &mut Call) -> Result<String> {
    let format = Format::parse(call.words.format())?;
    let value = call.number("an expression")?;
    call.words.finish()?;
    Ok(match format.letter {
        'x' | 'i' => format!("{value:#x}"),
        'o' => format!("0{value:o}"),
        _ => format.cell(value, 8).trim_start().into(),
    })
}

pub(super) fn examine(call: &mut Call, space: Space) -> Result<String> {
    let format = Format::parse(call.words.format())?;
    let address = call.number("an address")?;
    call.words.finish()?;
    let machine = call.session.machine();
    if format.letter == 'i' {
        return instructions(machine, call.monitor.processor, space, address, &format);
    }
    let size = if format.letter == 'c' { 1 } else { format.size.unwrap_or(4) };
    let (mut bytes, row_bytes) = (vec![0; format.count * size], if size == 1 { 8 } else { 16 });
    space.read_exact(machine, address, &mut bytes)?;
    let cell = |bytes: &[u8]| format.cell(bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)), size);
    let row = |(index, row): (usize, &[u8])| {
        let cells: Vec<_> = row.chunks(size).map(cell).collect();
        format!("{:016x}: {}\n", address.wrapping_add((index * row_bytes) as u64), cells.join(" "))
    };
    Ok(bytes.chunks(row_bytes).enumerate().map(row).collect())
}

fn instructions(machine: &Machine, processor: usize, space: Space, start: u64, format: &Format) -> Result<String> {
    let (mut address, mut text) = (start, String::new());
    for _ in 0..format.count {
        let mut bytes = [0; Machine::MAX_INSTRUCTION_BYTES];
        let count = match space.read(machine, address, &mut bytes) {
            0 if address == start => return Err(unmapped(address)),
            0 => return Ok(text + &unmapped(address).0),
            count => count,
        };
        let bits = format.size.map(|size| 8 * size as u32);
        let (length, instruction) = machine.disassemble(processor, address, &bytes[..count], bits);
        let code: String = bytes[..length].iter().map(|byte| format!("{byte:02x} ")).collect();
        text += &format!("{address:#010x}:  {code:<24} {instruction}\n");
        address = address.wrapping_add(length as u64);
    }
    Ok(text)
}
