//! The rows as people see them. A guest's bytes come here only as [`Text`], which spells out what is not printable.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr};

use retake_introspect::questions::{
    Access, ConsoleLine, InputEvent, Packet, ProcessLife, StepKind, Syscall, TraceStep,
};
use retake_introspect::{HexBytes, Text};

use super::printer::Table;

/// A dash stands for what is not known.
struct Known<T>(Option<T>);

impl<T: Display> Display for Known<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(f),
            None => f.pad("-"),
        }
    }
}

/// With quotes only if it needs them.
fn word(bytes: &[u8]) -> String {
    let is_plain = !bytes.is_empty() && bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(byte));
    if is_plain { String::from_utf8_lossy(bytes).into() } else { Text(bytes.into()).to_string() }
}

/// Gives a row's heading and its lines one format.
macro_rules! table {
    ($row:ty, $format:literal, [$($title:literal),*], |$this:ident| $($cell:expr),* $(,)?) => {
        impl Table for $row {
            fn heading(out: &mut Vec<u8>) -> io::Result<()> {
                writeln!(out, $format, $($title),*)
            }

            fn line(&self, out: &mut Vec<u8>) -> io::Result<()> {
                let $this = self;
                write!(out, $format, $($cell),*)?;
                out.truncate(out.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1));
                out.write_all(b"\n")
            }
        }
    };
}

table!(InputEvent, "{:>12}  {:<14}  {}", ["STEP", "INPUT", "DETAILS"], |event| event.step, event.kind, event);

table!(ConsoleLine, "{:>12}  {:>4}  {}", ["STEP", "PORT", "TEXT"], |line| line.step, line.port, line.text);

table!(
    ProcessLife,
    "{:>12}  {:>12}  {:>7}  {:>7}  {:>7}  {:<8}  {}",
    ["STEP", "ENDED", "PID", "PARENT", "THREADS", "STATUS", "COMMAND"],
    |process| process.step,
    Known(process.ended),
    Known(process.pid),
    Known(process.parent_pid),
    process.threads,
    Known(process.exit_status.map(|status| status.to_string()).or(process.signal.as_ref().map(ToString::to_string))),
    Known(command(process)),
);

table!(
    Syscall,
    "{:>12}  {:>7}  {:<12}  {}",
    ["STEP", "TID", "PROGRAM", "CALL"],
    |call| call.step,
    Known(call.tid.or(call.pid)),
    Known(call.program.as_ref().and_then(|path| path.0.rsplit(|&byte| byte == b'/').next()).map(word)),
    call,
);

table!(
    Access,
    "{:>12}  {:<5}  {:<18}  {:>6}  {:<16}  {:>3}  {:<18}  {}",
    ["STEP", "KIND", "ADDRESS", "LENGTH", "BYTES", "CPU", "PC", "SYMBOL"],
    |access| access.step,
    if access.write { "write" } else { "read" },
    access.address,
    access.length,
    access.data,
    access.processor.map_or("DMA".into(), |index| index.to_string()),
    Known(access.pc),
    access.symbol.as_deref().unwrap_or_default(),
);

table!(
    TraceStep,
    "{:>12}  {:>3}  {:<18}  {:<32}  {:<40}  {}",
    ["STEP", "CPU", "PC", "SYMBOL", "INSTRUCTION", "CHANGES"],
    |row| row.step,
    row.processor,
    row.pc,
    Known(row.symbol.as_ref()),
    deed(row),
    row.changes.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" "),
);

table!(
    Packet,
    "{:>12}  {:>14.6}  {:>4}  {:<3}  {:>6}  {}",
    ["STEP", "TIME", "CARD", "WAY", "LENGTH", "FRAME"],
    |packet| packet.step,
    packet.nanoseconds as f64 / 1e9,
    packet.card,
    if packet.sent { "out" } else { "in" },
    packet.data.0.len(),
    summary(&packet.data.0).unwrap_or("cut short".into()),
);

fn command(process: &ProcessLife) -> Option<String> {
    let (path, words) = (process.program.as_ref()?, process.arguments.iter().map(|text| word(&text.0)));
    let mut line = words.collect::<Vec<_>>().join(" ");
    if process.arguments.first() != Some(path) {
        line = format!("{}: {line}", word(&path.0));
    }
    Some(if process.executions.is_empty() { format!("({line})") } else { line })
}

fn deed(row: &TraceStep) -> String {
    let (text, vector) = (row.instruction.as_ref().map_or("", |instruction| &instruction.text), Known(row.vector));
    match row.kind {
        StepKind::Exception => format!("{text} (exception {vector})").trim_start().into(),
        StepKind::Interrupt => format!("(interrupt {vector})"),
        StepKind::Input => "(input)".into(),
        StepKind::Wait => "(wait)".into(),
        _ => text.into(),
    }
}

/// A frame's protocol and its two ends.
fn summary(frame: &[u8]) -> Option<String> {
    const ARP: [u8; 2] = [0x08, 0x06];
    const IPV4: [u8; 2] = [0x08, 0x00];
    const IPV6: [u8; 2] = [0x86, 0xdd];
    fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
        bytes.get(at..)?.first_chunk().copied()
    }
    let packet = frame.get(14..)?;
    let v4 = |at| field(packet, at).map(|address| Ipv4Addr::from_octets(address).to_string());
    let v6 = |at| field(packet, at).map(|address| format!("[{}]", Ipv6Addr::from_octets(address)));
    let (protocol, from, to, payload) = match field(frame, 12)? {
        ARP => return Some(format!("ARP {} > {}", v4(14)?, v4(24)?)),
        IPV4 => (*packet.get(9)?, v4(12)?, v4(16)?, 4 * usize::from(packet[0] & 0xf)),
        IPV6 => (*packet.get(6)?, v6(8)?, v6(24)?, 40),
        other => return Some(format!("type 0x{}", HexBytes(other.into()))),
    };
    let port = |at| field(packet, payload + at).map(u16::from_be_bytes);
    Some(match protocol {
        6 => format!("TCP {from}:{} > {to}:{}", port(0)?, port(2)?),
        17 => format!("UDP {from}:{} > {to}:{}", port(0)?, port(2)?),
        1 | 58 => format!("ICMP {from} > {to}"),
        _ => format!("IP protocol {protocol} {from} > {to}"),
    })
}
