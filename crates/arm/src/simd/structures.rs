//! LD1 to LD4 and ST1 to ST4, where they are not lowered. Each makes one access to all of its bytes, so a fault leaves it undone.

use retake_engine::GuestMemory;
use retake_engine::uop::Size;

use super::lanes::{build, lane, with_lane};
use crate::exec::Exec;
use crate::fault::{Fault, Result, class, require, status};
use crate::slots::x_or_sp;
use crate::state::control::SCTLR;
use crate::state::sctlr;
use crate::word::Word;

pub(super) struct Layout {
    pub size: Size,
    pub registers: usize,
    /// How many registers take turns in memory.
    pub interleaved: usize,
    pub lanes: std::ops::Range<usize>,
    pub replicates: bool,
}

impl Layout {
    pub fn of(word: Word) -> Result<Layout> {
        require(word.bit(23) || word.m() == 0)?;
        if word.bit(24) { Layout::single(word) } else { Layout::multiple(word) }
    }

    fn multiple(word: Word) -> Result<Layout> {
        let (registers, interleaved) = match word.bits(15, 12) {
            0 => (4, 4),
            2 => (4, 1),
            4 => (3, 3),
            6 => (3, 1),
            7 => (1, 1),
            8 => (2, 2),
            10 => (2, 1),
            _ => return Err(Fault::UNDEFINED),
        };
        let (size, bytes) = (word.size_at(10), 8 << word.bits(30, 30));
        require(!word.bit(21) && (interleaved == 1 || size.bytes() < bytes))?;
        // Whole registers move fastest in large pieces.
        let size = if interleaved == 1 { Size::B8 } else { size };
        Ok(Layout { size, registers, interleaved, lanes: 0..bytes / size.bytes(), replicates: false })
    }

    fn single(word: Word) -> Result<Layout> {
        let (registers, first_byte) =
            ((word.bits(13, 13) << 1 | word.bits(21, 21)) as usize + 1, word.bits(30, 30) << 3 | word.bits(12, 10));
        let (size, index) = match word.bits(15, 14) {
            0 => (Size::B1, first_byte),
            1 if first_byte % 2 == 0 => (Size::B2, first_byte / 2),
            2 if first_byte % 4 == 0 => (Size::B4, first_byte / 4),
            2 if first_byte % 8 == 1 => (Size::B8, first_byte / 8),
            3 if word.bit(22) && !word.bit(12) => (word.size_at(10), 0),
            _ => return Err(Fault::UNDEFINED),
        };
        let lanes = index as usize..index as usize + 1;
        Ok(Layout { size, registers, interleaved: registers, lanes, replicates: word.bits(15, 14) == 3 })
    }

    /// Each element's register, counted from the first, and lane, in the order of memory.
    fn elements(&self) -> impl Iterator<Item = (u32, usize)> + '_ {
        (0..self.registers).step_by(self.interleaved).flat_map(move |first| {
            self.lanes
                .clone()
                .flat_map(move |index| (first..first + self.interleaved).map(move |at| (at as u32, index)))
        })
    }
}

pub(super) fn load_or_store(exec: &mut Exec, word: Word) -> Result {
    let (is_single, writes_back, loads) = (word.bit(24), word.bit(23), word.bit(22));
    let layout = Layout::of(word)?;
    let (address, size, mut buffer) = (exec[x_or_sp(word.n())], layout.size, [0; 64]);
    let alignment = if is_single { size } else { word.size_at(10) }.bytes() as u64;
    if exec[SCTLR] & sctlr::A != 0 && !address.is_multiple_of(alignment) {
        return Err(Fault::at(class::DATA_ABORT, status::ALIGNMENT | if loads { 0 } else { status::WRITE }, address));
    }
    let bytes = &mut buffer[..layout.registers * layout.lanes.len() * size.bytes()];
    if loads {
        exec.read(address, bytes)?;
        for ((register, index), element) in layout.elements().zip(bytes.chunks(size.bytes())) {
            let (register, value) =
                (word.d() + register, element.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)));
            let old = if is_single || index > 0 { exec.v(register) } else { 0 };
            let filled = || build(size, (8 << word.bits(30, 30)) / size.bytes(), |_| value);
            exec.set_v(register, if layout.replicates { filled() } else { with_lane(old, size, index, value) });
        }
    } else {
        for ((register, index), element) in layout.elements().zip(bytes.chunks_mut(size.bytes())) {
            element.copy_from_slice(&lane(exec.v(word.d() + register), size, index).to_le_bytes()[..size.bytes()]);
        }
        exec.write(address, bytes)?;
    }
    if writes_back {
        exec[x_or_sp(word.n())] =
            address.wrapping_add(if word.m() == 31 { bytes.len() as u64 } else { exec.x(word.m()) });
    }
    Ok(())
}
