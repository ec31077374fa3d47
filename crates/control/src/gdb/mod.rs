//! gdb's remote protocol, in all-stop mode, with a thread for each processor, or for each of one process's.
//!
//! QEMU's packets for stepping into handlers and for physical memory are here too. Tracepoints, non-stop mode and the
//! packets for processes and files are not.

mod access;
mod backward;
mod condition;
mod forward;
mod motion;
pub(crate) mod packet;
mod process;
mod threads;
mod traps;

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use retake_machine::{AddressKind, Step};
use retake_timeline::{Event, Session};

use self::forward::Forward;
use self::packet::{Alarm, Frame, Frames, MAX_PACKET, malformed};
use self::traps::{Halt, Reason, Traps};
use crate::Manners;
use crate::client::{Client, Connection, Message};
use crate::error::{Result, refuse};
use crate::monitor::Monitor;

const FEATURES: &str = "QStartNoAckMode+;qXfer:features:read+;swbreak+;hwbreak+;ConditionalBreakpoints+;\
                        vContSupported+;ReverseStep+;ReverseContinue+";
const SSTEP_BITS: &str = "ENABLE=1,NOIRQ=2,NOTIMER=4";
const SSTEP_ALL: u64 = 7;
const SSTEP_NO_IRQ: u64 = 2;

enum Reply {
    Now(String),
    Binary(Vec<u8>),
    /// When the machine stops.
    Later,
    /// With these last words, if any.
    HangUp(Option<&'static str>),
}

impl<T: Into<String>> From<T> for Reply {
    fn from(text: T) -> Self {
        Self::Now(text.into())
    }
}

struct Server<'a> {
    client: Client<Frame>,
    manners: &'a Manners,
    alarm: Arc<Alarm>,
    /// Taken at the first packet, so that a stray connection leaves the machine alone.
    seat: Option<MutexGuard<'a, ()>>,
    acknowledges: bool,
    last_sent: Vec<u8>,
    description: String,
    /// The values of the registers that the description has beyond the machine's.
    added_registers: String,
    /// The thread whose registers and memory are meant.
    general: usize,
    /// The one that `c`, `s`, `bc` and `bs` are for, if gdb has named one.
    resumed: Option<usize>,
    /// The one that gdb's user has selected, as far as we can tell: gdb names none for a step back.
    selected: usize,
    physical: bool,
    sstep: u64,
    traps: Arc<Traps>,
    monitor: Monitor,
    moving: Option<Forward>,
    last_halt: (Step, Halt),
    /// The positions that `stepi` has reached in one of the machine's steps. Two stops can lead to the same position,
    /// one before a handler and one after its return, and this tells which to go back to.
    single_steps: BTreeSet<Step>,
}

pub(crate) fn serve(connection: Connection, manners: &Manners, seat: &Mutex<()>) -> io::Result<()> {
    let alarm = Arc::new(Alarm::default());
    let frames = Frames::new(connection.handle.clone(), alarm.clone());
    let mut server = Server {
        client: Client::start(connection, frames)?,
        manners,
        alarm,
        seat: None,
        acknowledges: true,
        last_sent: Vec::new(),
        description: String::new(),
        added_registers: String::new(),
        general: 0,
        resumed: None,
        selected: 0,
        physical: false,
        sstep: SSTEP_ALL,
        traps: Arc::default(),
        monitor: Monitor { in_debugger: true, ..Monitor::default() },
        moving: None,
        last_halt: (Step(0), Halt { thread: 0, reason: Reason::Stepped }),
        single_steps: BTreeSet::new(),
    };
    let outcome = server.converse(seat);
    if server.seat.is_some() {
        server.client.handle.post(release);
    }
    outcome
}

fn release(session: &mut Session) {
    traps::clear(session.machine_mut());
    session.detach_debugger();
}

impl<'a> Server<'a> {
    fn converse(&mut self, seat: &'a Mutex<()>) -> io::Result<()> {
        while let Some(message) = self.client.next() {
            let reply = match message {
                Message::Request(Frame::Packet(packet)) => {
                    self.acknowledge("+")?;
                    match self.attach(seat) {
                        Ok(()) => self.answer(&packet),
                        Err(refusal) => return self.send(format!("E.{refusal}")),
                    }
                }
                Message::Request(Frame::Corrupt) if self.acknowledges => {
                    self.acknowledge("-").map(|()| Ok(Reply::Later))?
                }
                Message::Request(Frame::Corrupt) => Err(malformed()),
                Message::Request(Frame::Resend) => self.client.send(&self.last_sent).map(|()| Ok(Reply::Later))?,
                // If the session has ended meanwhile, that event is still to come.
                Message::Event(Event::Paused(_)) => self.paused().or(Ok(Reply::Later)),
                Message::Event(Event::Ended) => Ok(Reply::HangUp(self.moving.as_ref().map(|_| "W00"))),
                Message::Event(_) => Ok(Reply::Later),
            };
            match reply {
                Ok(Reply::Now(text)) => self.send(text)?,
                Ok(Reply::Binary(bytes)) => self.send(bytes)?,
                Ok(Reply::Later) => {}
                Ok(Reply::HangUp(words)) => return words.map_or(Ok(()), |words| self.send_last(words)),
                Err(refusal) => self.send(format!("E.{refusal}"))?,
            }
        }
        Ok(())
    }

    fn acknowledge(&mut self, sign: &str) -> io::Result<()> {
        if self.acknowledges { self.client.send(sign) } else { Ok(()) }
    }

    fn send(&mut self, reply: impl AsRef<[u8]>) -> io::Result<()> {
        self.last_sent = packet::frame(reply.as_ref());
        self.client.send(&self.last_sent)
    }

    /// gdb reports an error if it cannot acknowledge them.
    fn send_last(&mut self, words: &str) -> io::Result<()> {
        self.send(words)?;
        if self.acknowledges {
            thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    /// Has gdb print a text. It takes one only while it waits for a stop or for a monitor command.
    fn print(&mut self, text: &str) -> Result {
        Ok(text.as_bytes().chunks(256).try_for_each(|piece| self.send(format!("O{}", packet::hex(piece))))?)
    }

    fn call<T: Send + 'static>(&self, work: impl FnOnce(&mut Session) -> T + Send + 'static) -> Result<T> {
        Ok(self.client.handle.call(work)?)
    }

    fn attach(&mut self, seat: &'a Mutex<()>) -> Result {
        if self.seat.is_some() {
            return Ok(());
        }
        // One that has just left may still be tidying up.
        let attempt = |_| seat.try_lock().inspect_err(|_| thread::sleep(Duration::from_millis(10))).ok();
        let Some(taken) = (0..150).find_map(attempt) else { return refuse("another gdb is attached") };
        let mut traps = Traps::new(self.manners.focus);
        let (traps, description, current) = self.call(move |session| {
            session.pause();
            session.attach_debugger(Box::new(|_, _| false));
            let machine = session.machine();
            let description;
            (traps.registers, description) =
                machine.gdb_view(traps.focus.map_or(8, |focus| focus.program.pointer_size));
            let current = traps.present_thread(machine);
            (traps, description, current)
        })?;
        (self.description, self.added_registers) =
            if traps.focus.is_some() { process::description(&description) } else { (description, String::new()) };
        self.traps = Arc::new(traps);
        (self.seat, self.general, self.selected, self.last_halt.1.thread) = (Some(taken), current, current, current);
        self.alarm.attached.store(true, SeqCst);
        Ok(())
    }

    fn answer(&mut self, packet: &[u8]) -> Result<Reply> {
        if let [b'X', rest @ ..] = packet {
            let colon = rest.iter().position(|&byte| byte == b':').ok_or_else(malformed)?;
            return self.write_memory(str::from_utf8(&rest[..colon])?, packet::unescape(&rest[colon + 1..])?);
        }
        let text = str::from_utf8(packet).ok().filter(|text| text.is_ascii()).ok_or_else(malformed)?;
        let (kind, rest) = text.split_at_checked(1).unwrap_or_default();
        let split = |at| rest.split_once(at).ok_or_else(malformed);
        match (kind, rest) {
            ("?", "") => Ok(self.stop_reply(false).into()),
            ("g", "") => self.read_registers(None),
            ("G", _) => self.write_registers(None, rest),
            ("p", _) => self.read_registers(Some(rest)),
            ("P", _) => split('=').and_then(|(number, value)| self.write_registers(Some(number), value)),
            ("m", _) => self.read_memory(rest),
            ("M", _) => split(':').and_then(|(range, data)| self.write_memory(range, packet::bytes(data)?)),
            ("Z" | "z", _) => {
                let addresses = if self.physical { AddressKind::Physical } else { AddressKind::Virtual };
                let known = Arc::make_mut(&mut self.traps).edit(kind == "Z", rest, addresses)?;
                Ok(if known { "OK" } else { "" }.into())
            }
            ("c" | "s", "") => self.resume_plainly(kind == "s", false),
            ("C" | "S", _) => packet::number(rest).and_then(|_| self.resume_plainly(kind == "S", false)),
            ("c" | "s", _) => refuse("to resume at another address, set the pc first"),
            ("b", "c" | "s") => self.resume_plainly(rest == "s", true),
            ("H", _) => self.choose_thread(rest),
            ("T", _) => {
                self.selected = self.thread(rest)?.unwrap_or(self.selected);
                Ok("OK".into())
            }
            ("D", _) => self.detach(),
            ("k", _) => Ok(self.kill(None)),
            ("q" | "Q" | "v", _) => self.answer_by_name(text),
            _ => Ok("".into()),
        }
    }

    fn answer_by_name(&mut self, text: &str) -> Result<Reply> {
        let (name, rest) = text.split_once([':', ',', ';', '=']).unwrap_or((text, ""));
        Ok(match name {
            "qSupported" => {
                let more = if self.traps.focus.is_some() { process::FEATURES } else { "" };
                format!("PacketSize={MAX_PACKET:x};{FEATURES}{more}").into()
            }
            "QStartNoAckMode" => {
                self.acknowledges = false;
                "OK".into()
            }
            "qXfer" => self.transfer(rest)?,
            "qAttached" => "1".into(),
            "qC" => format!("QC{:x}", self.traps.id(self.selected)).into(),
            "qfThreadInfo" => self.list_threads()?,
            "qsThreadInfo" => "l".into(),
            "qThreadExtraInfo" => self.describe_thread(rest)?,
            "qGetTLSAddr" => self.thread_variable(rest)?,
            "qRcmd" => {
                let line = String::from_utf8(packet::bytes(rest)?)?;
                self.monitor.processor = self.processor(self.selected)?;
                let output = self.monitor.execute(&self.client.handle, &line);
                self.print(&output).map(|()| "OK")?.into()
            }
            "qqemu.Supported" => "sstepbits;sstep;PhyMemMode".into(),
            "qqemu.sstepbits" => SSTEP_BITS.into(),
            "qqemu.sstep" => format!("{:#x}", self.sstep).into(),
            "Qqemu.sstep" => {
                let mask = packet::number(rest.strip_prefix("0x").unwrap_or(rest))?;
                self.sstep = Some(mask).filter(|mask| mask & !SSTEP_ALL == 0).ok_or_else(malformed)?;
                "OK".into()
            }
            "qqemu.PhyMemMode" => u8::from(self.physical).to_string().into(),
            "Qqemu.PhyMemMode" => {
                self.physical = packet::number(rest)? != 0;
                "OK".into()
            }
            "vCont?" => "vCont;c;C;s;S".into(),
            "vCont" => self.resume_actions(rest)?,
            "vKill" => self.kill(Some("OK")),
            _ => "".into(),
        })
    }

    /// Takes what follows `qXfer:`.
    fn transfer(&self, request: &str) -> Result<Reply> {
        let (object, range) = request.rsplit_once(':').ok_or_else(malformed)?;
        let contents = match (object, self.traps.focus) {
            ("features:read:target.xml", _) => self.description.clone().into_bytes(),
            ("auxv:read:", Some(focus)) => process::auxiliary_vector(focus),
            ("libraries-svr4:read:", Some(focus)) => {
                self.call(|session| process::libraries(focus, session.machine()))?.into_bytes()
            }
            _ if object.starts_with("features:read") => return Err(malformed()),
            _ => return Ok("".into()),
        };
        let [offset, length] = packet::numbers(range)?;
        let rest = contents.get(offset as usize..).unwrap_or_default();
        Ok(Reply::Binary(rest.get(..length as usize).map_or_else(|| [b"l", rest], |piece| [b"m", piece]).concat()))
    }

    fn detach(&mut self) -> Result<Reply> {
        let resumes = self.manners.resume_on_detach;
        self.call(move |session| {
            release(session);
            if resumes {
                session.resume();
            }
        })?;
        self.seat = None;
        Ok(Reply::HangUp(Some("OK")))
    }

    fn kill(&self, words: Option<&'static str>) -> Reply {
        self.client.handle.quit();
        Reply::HangUp(words)
    }
}
