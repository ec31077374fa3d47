//! Commands of our own, for programs that explore a replay. Each answers when it is done.
//!
//! Addresses and registers are strings such as `"0x401000"`, and bytes are hexadecimal digits.

use retake_introspect::questions::{Direction, Range};
use retake_introspect::{Hex, HexBytes, Instruction, KernelNames, Memory};
use retake_machine::{Machine, PAGE_SIZE, Step};
use retake_timeline::Session;
use serde_json::{Value, json};

use super::arguments::Arguments;
use super::commands::{Action, ask};
use crate::actions;
use crate::error::{Refusal, Result, refuse};

const MAX_READ_BYTES: u64 = 1 << 20;
const MAX_INSTRUCTIONS: u64 = 4096;
const MAX_MATCHES: u64 = 65_536;
const MAX_PATTERN_BYTES: usize = PAGE_SIZE;
/// One search looks at so many pages, and tells where to go on.
const SEARCHED_PAGES: u64 = 1 << 18;

thread_local! {
    /// Of the session that runs on this thread.
    static NAMES: KernelNames = KernelNames::default();
}

/// An action for the processor that `cpu-index` names, or else for the one whose turn it is.
fn on_processor(
    arguments: &mut Arguments,
    question: impl FnOnce(&mut Session, usize) -> Result<Value> + Send + 'static,
) -> Result<Action> {
    let index = arguments.has("cpu-index").then(|| arguments.number("cpu-index")).transpose()?;
    ask(move |session| {
        let machine = session.machine();
        let processor = index.map_or(Ok(machine.current_processor()), |index| actions::processor(machine, index))?;
        question(session, processor)
    })
}

fn at_most(arguments: &mut Arguments, name: &str, default: u64, limit: u64) -> Result<u64> {
    let number = arguments.number_or(name, default)?;
    if number > limit { refuse(format!("{name:?} must be at most {limit}")) } else { Ok(number) }
}

fn symbol(machine: &Machine, processor: usize, address: u64) -> Option<String> {
    NAMES.with(|names| names.name_of(machine, processor, address))
}

pub(super) fn position(session: &mut Session) -> Result<Value> {
    let (machine, history) = (session.machine(), session.history());
    let processor = machine.current_processor();
    let place = machine.place(processor);
    Ok(json!({
        "step": machine.position(),
        "first": history.as_ref().map(|history| history.start()),
        "last": history.as_ref().map(|history| history.end()),
        "nanoseconds": machine.time().as_nanos(),
        "memory_mib": machine.description().memory_mib,
        "processors": machine.processor_count(),
        "processor": processor,
        "pc": Hex(place.pc),
        "symbol": symbol(machine, processor, place.pc),
        "stack_pointer": Hex(place.stack_pointer),
        "privilege": place.privilege,
        "address_space": Hex(Memory::of(machine, processor).root()),
    }))
}

pub(super) fn seek(arguments: &mut Arguments) -> Result<Action> {
    let step = Step(arguments.number("step")?);
    ask(move |session| {
        session.reach(step)?;
        position(session)
    })
}

/// It stops at the ends of the recording.
pub(super) fn step(arguments: &mut Arguments) -> Result<Action> {
    let count =
        if arguments.has("count") { arguments.take("count", "an integer", |count| count.as_i64())? } else { 1 };
    ask(move |session| {
        let target = Step(session.position().0.saturating_add_signed(count));
        session.reach(session.history().map_or(target, |history| target.clamp(*history.start(), *history.end())))?;
        position(session)
    })
}

pub(super) fn registers(arguments: &mut Arguments) -> Result<Action> {
    on_processor(arguments, |session, processor| {
        let machine = session.machine();
        let entry = |register| {
            let value = Hex(machine.read_register(processor, &register));
            json!({"name": register.name, "bits": register.bits, "value": value})
        };
        Ok(machine.registers().into_iter().map(entry).collect())
    })
}

/// A virtual address is read with the kernel's page tables, which under isolation map more than the user's.
fn read_some(memory: Memory, machine: &Machine, physical: bool, address: u64, bytes: &mut [u8]) -> usize {
    if physical { actions::Space::Physical.read(machine, address, bytes) } else { memory.read_some(address, bytes) }
}

/// The arguments `address` and `size`.
fn extent(arguments: &mut Arguments) -> Result<(u64, u64)> {
    let (address, size) = (arguments.address("address")?, arguments.address("size")?);
    let fits = address.checked_add(size.saturating_sub(1)).is_some();
    if fits { Ok((address, size)) } else { refuse("the range passes the end of the address space") }
}

pub(super) fn read(arguments: &mut Arguments) -> Result<Action> {
    let ((address, size), physical) = (extent(arguments)?, arguments.flag_or("physical", false)?);
    if size > MAX_READ_BYTES {
        return refuse(format!("\"size\" must be at most {MAX_READ_BYTES}"));
    }
    on_processor(arguments, move |session, processor| {
        let (machine, mut bytes) = (session.machine(), vec![0; size as usize]);
        let memory = Memory::of(machine, processor);
        let count = read_some(memory, machine, physical, address, &mut bytes);
        bytes.truncate(count);
        let frame = if physical { Some(address) } else { memory.translate(address) };
        Ok(json!({"bytes": HexBytes(bytes), "physical_address": frame.map(Hex)}))
    })
}

pub(super) fn search(arguments: &mut Arguments) -> Result<Action> {
    let kind = format!("from 1 to {MAX_PATTERN_BYTES} bytes in hexadecimal");
    let pattern = arguments.take("bytes", &kind, |digits| {
        let bytes = crate::gdb::packet::bytes(digits.as_str()?).ok()?;
        (1..=MAX_PATTERN_BYTES).contains(&bytes.len()).then_some(bytes)
    })?;
    let ((start, size), physical) = (extent(arguments)?, arguments.flag_or("physical", false)?);
    let limit = at_most(arguments, "limit", 256, MAX_MATCHES)?.max(1) as usize;
    on_processor(arguments, move |session, processor| {
        let (machine, finder) = (session.machine(), memchr::memmem::Finder::new(&pattern));
        let (memory, page) = (Memory::of(machine, processor), PAGE_SIZE as u64);
        let (mut buffer, mut matches, mut done) = (vec![0; PAGE_SIZE + pattern.len()], Vec::new(), 0);
        while done < size.min(SEARCHED_PAGES * page) && matches.len() < limit {
            // A match that starts in this page may end in the next.
            let (address, left) = (start + done, size - done);
            let own = left.min(page - address % page);
            let wanted = &mut buffer[..left.min(own + pattern.len() as u64 - 1) as usize];
            let is_device = physical && !machine.is_memory(address);
            let count = if is_device { 0 } else { read_some(memory, machine, physical, address, wanted) };
            let mut offset = 0;
            while matches.len() < limit
                && let Some(found) = finder.find(&wanted[offset..count])
            {
                matches.push(Hex(address + (offset + found) as u64));
                offset += found + 1;
            }
            done += if matches.len() < limit { own } else { offset as u64 };
        }
        Ok(json!({"matches": matches, "next": (done < size).then(|| Hex(start + done))}))
    })
}

pub(super) fn find_access(arguments: &mut Arguments) -> Result<Action> {
    let ((start, length), physical) = (extent(arguments)?, arguments.flag_or("physical", false)?);
    let (reads, writes) = (arguments.flag_or("reads", true)?, arguments.flag_or("writes", true)?);
    let direction = if arguments.flag_or("backwards", false)? { Direction::Backwards } else { Direction::Forwards };
    let range = Range { start, length, physical, reads, writes, address_space: None };
    on_processor(arguments, move |session, processor| {
        let access = NAMES.with(|names| range.find(session, processor, direction, names))?;
        Ok(json!({"access": access, "position": position(session)?}))
    })
}

pub(super) fn disassemble(arguments: &mut Arguments) -> Result<Action> {
    let start = arguments.has("address").then(|| arguments.address("address")).transpose()?;
    let count = at_most(arguments, "count", 1, MAX_INSTRUCTIONS)?;
    on_processor(arguments, move |session, processor| {
        let machine = session.machine();
        let mut next = start.unwrap_or(machine.place(processor).pc);
        let rows = (0..count).map_while(|_| {
            let (address, Instruction { bytes, text, .. }) = (next, Instruction::at(machine, processor, next)?);
            next = next.wrapping_add(bytes.0.len() as u64);
            let symbol = symbol(machine, processor, address);
            Some(json!({"address": Hex(address), "symbol": symbol, "bytes": bytes, "instruction": text}))
        });
        Ok(rows.collect())
    })
}

pub(super) fn console(arguments: &mut Arguments) -> Result<Action> {
    let port = at_most(arguments, "port", 0, u8::MAX.into())? as u8;
    let offset = arguments.has("offset").then(|| arguments.number("offset")).transpose()?;
    let size = at_most(arguments, "size", MAX_READ_BYTES, MAX_READ_BYTES)? as usize;
    ask(move |session| {
        let all = session.transcript(port)?;
        let offset = offset.map_or(all.len().saturating_sub(size), |offset| offset.min(all.len() as u64) as usize);
        let part = &all[offset..all.len().min(offset + size)];
        Ok(json!({"length": all.len(), "offset": offset, "bytes": HexBytes(part.into())}))
    })
}

pub(super) fn look_up_symbol(arguments: &mut Arguments) -> Result<Action> {
    let wanted = if arguments.has("name") { Err(arguments.text("name")?) } else { Ok(arguments.address("address")?) };
    on_processor(arguments, move |session, processor| {
        let symbols = NAMES.with(|names| names.symbols(session.machine(), processor));
        let symbols = symbols.ok_or_else(|| Refusal::new("no Linux kernel with symbols runs at this position"))?;
        let address = wanted.or_else(|name| {
            symbols.address_of(&name).ok_or_else(|| Refusal(format!("the kernel has no symbol {name:?}")))
        })?;
        Ok(json!({"address": Hex(address), "symbol": symbols.name_of(address)}))
    })
}
