//! String instructions. Each iteration of a REP is a step, but MOVS and STOS take many at once where nothing can tell.

use iced_x86::{Instruction, Mnemonic, OpKind};
use retake_engine::uop::{Reg, Size};
use retake_engine::{Access, Flags, GuestMemory, PAGE_SIZE};

use crate::exec::{Exec, Routine};
use crate::fault::Result;
use crate::operands::size_of_bytes;
use crate::slots::{self, RAX, RCX, RDI, RDX, RSI};
use crate::state::{SegmentName, rflags};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Move,
    Store,
    Load,
    Compare,
    Scan,
    Input,
    Output,
}

/// What the encoding says of a string instruction.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub kind: Kind,
    pub element: Size,
    /// Of RSI, RDI and RCX.
    pub width: Size,
    pub source: SegmentName,
}

struct Operation {
    kind: Kind,
    element: Size,
    width: Size,
    source: SegmentName,
    backwards: bool,
    pointers: &'static [Reg],
}

pub(super) fn routine(instruction: &Instruction) -> Routine {
    let Shape { kind, element, width, source } = Shape::of(instruction);
    let repeats = instruction.has_repe_prefix() || instruction.has_repne_prefix();
    let by_element: [Routine; 4] = match (kind, width) {
        _ if !repeats || source != SegmentName::Ds && kind == Kind::Move => return run,
        (Kind::Move, Size::B4) => [short::<true, 1, 4>, short::<true, 2, 4>, short::<true, 4, 4>, short::<true, 8, 4>],
        (Kind::Move, Size::B8) => [short::<true, 1, 8>, short::<true, 2, 8>, short::<true, 4, 8>, short::<true, 8, 8>],
        (Kind::Store, Size::B4) => {
            [short::<false, 1, 4>, short::<false, 2, 4>, short::<false, 4, 4>, short::<false, 8, 4>]
        }
        (Kind::Store, Size::B8) => {
            [short::<false, 1, 8>, short::<false, 2, 8>, short::<false, 4, 8>, short::<false, 8, 8>]
        }
        _ => return run,
    };
    by_element[element as usize]
}

/// REP MOVS or REP STOS, quick for the common case: forwards, in flat segments, within pages that the TLB has.
fn short<const MOVES: bool, const ELEMENT: usize, const WIDTH: usize>(
    exec: &mut Exec,
    instruction: &Instruction,
) -> Result {
    let (width, mode) = (size_of_bytes(WIDTH), exec.mode());
    let [count, from, to] = [RCX, RSI, RDI].map(|slot| exec[slot] & width.mask());
    if count == 0 {
        return Ok(());
    }
    let is_plain = mode.is_flat(SegmentName::Es) && !mode.checks_alignment() && exec[slots::DIRECTION] == 1;
    if !is_plain || count > exec.core.budget().min(PAGE_SIZE as u64) {
        return run(exec, instruction);
    }
    let length = count as usize * ELEMENT;
    let Some(target) = exec.core.plain_offset(to, length, Access::Write) else { return run(exec, instruction) };
    if MOVES {
        let source = exec.core.plain_offset(from, length, Access::Read);
        let Some(source) = source.filter(|&source| target.wrapping_sub(source) >= length) else {
            return run(exec, instruction);
        };
        exec.core.ram_for_bulk_write().copy_within(source..source + length, target);
        exec.set_sized(RSI, width, from.wrapping_add(length as u64));
    } else {
        let value = exec[RAX].to_le_bytes();
        fill(&mut exec.core.ram_for_bulk_write()[target..][..length], &value[..ELEMENT]);
    }
    exec.set_sized(RDI, width, to.wrapping_add(length as u64));
    exec.set_sized(RCX, width, 0);
    exec.core.count_steps(count - 1);
    Ok(())
}

#[inline(always)]
fn fill(memory: &mut [u8], element: &[u8]) {
    if element.iter().all(|&byte| byte == element[0]) {
        memory.fill(element[0]);
    } else {
        memory.chunks_exact_mut(element.len()).for_each(|place| place.copy_from_slice(element));
    }
}

#[inline(never)]
fn run(exec: &mut Exec, instruction: &Instruction) -> Result {
    let operation = Operation::new(exec, instruction);
    if !instruction.has_repe_prefix() && !instruction.has_repne_prefix() {
        return operation.once(exec);
    }
    let mut count = exec[RCX] & operation.width.mask();
    while count != 0 {
        count -= match operation.in_bulk(exec, count.min(exec.core.budget()))? {
            0 => operation.once(exec).map(|()| 1)?,
            iterations => {
                exec.core.count_steps(iterations - 1);
                iterations
            }
        };
        exec.set_sized(RCX, operation.width, count);
        let compares = matches!(operation.kind, Kind::Compare | Kind::Scan);
        if count == 0 || (compares && exec.flags().contains(Flags::ZERO) == instruction.has_repne_prefix()) {
            break;
        }
        if exec.core.budget() == 1 || exec.core.is_leaving() {
            exec.continue_rep();
            return Ok(());
        }
        exec.core.count_steps(1);
    }
    Ok(())
}

impl Shape {
    pub fn of(instruction: &Instruction) -> Self {
        use Mnemonic::*;
        let kind = match instruction.mnemonic() {
            Movsb | Movsw | Movsd | Movsq => Kind::Move,
            Stosb | Stosw | Stosd | Stosq => Kind::Store,
            Lodsb | Lodsw | Lodsd | Lodsq => Kind::Load,
            Cmpsb | Cmpsw | Cmpsd | Cmpsq => Kind::Compare,
            Scasb | Scasw | Scasd | Scasq => Kind::Scan,
            Insb | Insw | Insd => Kind::Input,
            _ => Kind::Output,
        };
        let width = match instruction.op_kind(matches!(kind, Kind::Load | Kind::Scan | Kind::Output).into()) {
            OpKind::MemorySegSI | OpKind::MemoryESDI => Size::B2,
            OpKind::MemorySegESI | OpKind::MemoryESEDI => Size::B4,
            _ => Size::B8,
        };
        let element = size_of_bytes(instruction.memory_size().size());
        Shape { kind, element, width, source: slots::segment_name(instruction.memory_segment()) }
    }

    /// The registers that each iteration moves.
    pub fn pointers(self) -> &'static [Reg] {
        match self.kind {
            Kind::Move | Kind::Compare => &[RSI, RDI],
            Kind::Load | Kind::Output => &[RSI],
            Kind::Store | Kind::Scan | Kind::Input => &[RDI],
        }
    }
}

impl Operation {
    fn new(exec: &Exec, instruction: &Instruction) -> Self {
        let shape @ Shape { kind, element, width, source } = Shape::of(instruction);
        let backwards = exec.control_flags() & rflags::DF != 0;
        Operation { kind, element, width, source, backwards, pointers: shape.pointers() }
    }

    fn advance(&self, exec: &mut Exec, iterations: u64) {
        let distance = iterations << self.element as u8;
        let distance = if self.backwards { distance.wrapping_neg() } else { distance };
        for &pointer in self.pointers {
            exec.set_sized(pointer, self.width, exec[pointer].wrapping_add(distance));
        }
    }

    fn once(&self, exec: &mut Exec) -> Result {
        let (size, port) = (self.element, exec[RDX] as u16);
        let (from, to) = (exec[RSI] & self.width.mask(), exec[RDI] & self.width.mask());
        match self.kind {
            Kind::Move => {
                let value = exec.load_from(self.source, from, size)?;
                exec.store_to(SegmentName::Es, to, size, value)?;
            }
            Kind::Store => exec.store_to(SegmentName::Es, to, size, exec[RAX])?,
            Kind::Load => {
                let value = exec.load_from(self.source, from, size)?;
                exec.set_sized(RAX, size, value);
            }
            Kind::Compare | Kind::Scan => {
                let a = if self.kind == Kind::Scan { exec[RAX] } else { exec.load_from(self.source, from, size)? };
                let b = exec.load_from(SegmentName::Es, to, size)?;
                exec.set_flags(Flags::of_difference(a, b, a.wrapping_sub(b), size));
            }
            Kind::Input => {
                exec.check_port_permission(port, size.bytes())?;
                // A port is read only once the value is sure to have somewhere to go.
                let linear = exec.linear(SegmentName::Es, to, size.bytes(), Access::Write)?;
                exec.probe_write(exec.check_alignment(linear, size.bytes())?, size.bytes())?;
                let value = exec.read_port(port, size.bytes());
                exec.store(linear, size, value.into())?;
            }
            Kind::Output => {
                exec.check_port_permission(port, size.bytes())?;
                let value = exec.load_from(self.source, from, size)?;
                exec.write_port(port, size.bytes(), value as u32);
            }
        }
        self.advance(exec, 1);
        Ok(())
    }

    /// The linear address of the next element at a pointer, and how many elements from there on lie within its page and
    /// its segment without the pointer wrapping.
    fn span(&self, exec: &Exec, segment: SegmentName, pointer: Reg, access: Access) -> (u64, u64) {
        let (offset, bytes) = (exec[pointer] & self.width.mask(), self.element.bytes() as u64);
        let Ok(linear) = exec.linear(segment, offset, bytes as usize, access) else { return (0, 0) };
        let in_page = linear % PAGE_SIZE as u64;
        let (mut before, mut after) = (in_page.min(offset), PAGE_SIZE as u64 - in_page);
        after = after.min((self.width.mask() - offset).saturating_add(1));
        if !exec.mode().is_64_bit() {
            let slots = slots::segment(segment);
            before = before.min(offset - exec[slots.low]);
            after = after.min(exec[if access == Access::Write { slots.write_end } else { slots.read_end }] - offset);
        }
        let room = if self.backwards && after >= bytes { before + bytes } else { after };
        (linear, room >> self.element as u8)
    }

    /// Runs up to `most` iterations as one copy or fill, and returns how many. It walks to its pages in the same cases
    /// whatever `most` is, so that the budget leaves no trace in the page tables.
    fn in_bulk(&self, exec: &mut Exec, most: u64) -> Result<u64> {
        if !matches!(self.kind, Kind::Move | Kind::Store) || exec.mode().checks_alignment() {
            return Ok(0);
        }
        let (to, room) = self.span(exec, SegmentName::Es, RDI, Access::Write);
        let source = (self.kind == Kind::Move).then(|| self.span(exec, self.source, RSI, Access::Read));
        let iterations = most.min(room).min(source.map_or(u64::MAX, |(_, room)| room));
        if iterations == 0 {
            return Ok(0);
        }
        let (bytes, length) = (self.element.bytes(), (iterations as usize) << self.element as u8);
        let lowest = |first: u64| if self.backwards { first - (length - bytes) as u64 } else { first };
        // A fault must name the first element, and not the lowest.
        let mut locate = |first: u64, access| {
            if self.backwards {
                exec.bulk_offset(first, bytes, access)?;
            }
            exec.bulk_offset(lowest(first), length, access)
        };
        let from = source.map(|(from, _)| locate(from, Access::Read)).transpose()?;
        let Some(to) = locate(to, Access::Write)? else { return Ok(0) };
        let value = exec[RAX].to_le_bytes();
        let ram = exec.core.ram_for_bulk_write();
        match from {
            Some(None) => return Ok(0),
            Some(Some(from)) if from.abs_diff(to) >= length || (to < from) != self.backwards => {
                ram.copy_within(from..from + length, to);
            }
            // Later elements read what earlier ones wrote.
            Some(Some(from)) => (0..length).step_by(bytes).for_each(|done| {
                let at = if self.backwards { length - bytes - done } else { done };
                ram.copy_within(from + at..from + at + bytes, to + at);
            }),
            None => fill(&mut ram[to..][..length], &value[..bytes]),
        }
        self.advance(exec, iterations);
        Ok(iterations)
    }
}
