//! Parses QEMU's command line. An option is honoured, or refused by name before anything runs.

use std::ffi::OsString;
use std::path::PathBuf;

use retake_control::Protocol;
use retake_host::{OptionError, OptionList, path_of, switch, text_of};
use retake_machine::{Board, Time};

use super::boot::BootOptions;
use super::chardev::CharOptions;
use super::display::DisplayOptions;
use super::drives::{DriveOptions, Kind};
use super::network::NetworkOptions;
use super::process::NameOptions;
use super::processors::ProcessorOptions;
use super::sound::SoundOptions;
use crate::report::Usage;
use crate::{servers, size};

const MAX_SHIFT: u32 = 10;

/// What was asked for. `None` is an option that was not given, which a replay cannot contradict.
#[derive(Default)]
pub struct Options {
    pub board: Board,
    pub help: bool,
    pub version: bool,
    pub lists_machines: bool,
    pub memory_mib: Option<u32>,
    pub cpu: Option<String>,
    pub processors: ProcessorOptions,
    pub name: NameOptions,
    pub pid_file: Option<PathBuf>,
    pub kernel: Option<PathBuf>,
    pub initrd: Option<PathBuf>,
    pub dtb: Option<PathBuf>,
    pub append: Option<String>,
    pub no_reboot: bool,
    pub no_shutdown: bool,
    pub no_defaults: bool,
    pub no_graphic: bool,
    pub ends: CharOptions,
    pub network: NetworkOptions,
    pub sound: SoundOptions,
    pub display: DisplayOptions,
    pub virtio_rng: bool,
    pub virtio_mmio_rng: bool,
    pub paused: bool,
    pub load: Option<String>,
    pub drives: DriveOptions,
    pub follow_backing: bool,
    pub bios: Option<PathBuf>,
    pub boot: BootOptions,
    /// `None` is `shift=auto`.
    pub step_cost: Option<Time>,
    pub no_sleep: bool,
    pub rr: Option<(Rr, PathBuf)>,
    pub rr_snapshot: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rr {
    Record,
    Replay,
}

pub type Outcome = Result<(), OptionError>;

enum Action {
    Flag(fn(&mut Options)),
    Path(fn(&mut Options) -> &mut Option<PathBuf>),
    /// An image for the drive of this kind and index.
    Image(Kind, u8),
    Text(&'static str, fn(&mut Options, &str) -> Outcome),
}
use Action::{Flag, Image, Path, Text};

/// The spellings of each option, what it does, and its line in the help.
const TABLE: &[(&[&str], Action, &str)] = &[
    (&["help", "h"], Flag(|o| o.help = true), "show this list"),
    (&["version"], Flag(|o| o.version = true), "show the version"),
    (&["machine", "M"], Text("NAME[,accel=tcg]", machine), "the board: pc for x86, virt for AArch64, or help"),
    (&["accel"], Text("tcg[,thread=single]", accelerator), "the only accelerator"),
    (
        &["cpu"],
        Text("MODEL", |o, model| set(&mut o.cpu, model.into())),
        "max (the default); qemu64 or Nehalem; cortex-a57 or cortex-a53; or help",
    ),
    (&["smp"], Text("N[,OPTIONS]", |o, text| o.processors.smp(text)), "sockets=N,cores=N,threads=N,seed=N,chaos=on"),
    (&["name"], Text("NAME[,process=NAME]", |o, text| o.name.name(text)), "for VNC, the monitor and QMP; and for ps"),
    (&["pidfile"], Path(|o| &mut o.pid_file), "holds the process's ID while it runs"),
    (&["m"], Text("[size=]SIZE", memory), "RAM, in MiB or with a suffix (default 128)"),
    (&["kernel"], Path(|o| &mut o.kernel), "a Linux bzImage, or an arm64 Image"),
    (&["initrd"], Path(|o| &mut o.initrd), "its initial RAM disk"),
    (&["append"], Text("TEXT", append), "its command line"),
    (&["dtb"], Path(|o| &mut o.dtb), "its device tree, in place of the one that the virt board makes"),
    (&["icount"], Text("OPTIONS", icount), "shift=N|auto,sleep=on|off,rr=record|replay,rrfile=FILE,rrsnapshot=NAME"),
    (
        &["chardev"],
        Text("TYPE,id=ID", |o, text| o.ends.chardev(text)),
        "stdio, null, pty, file or socket, as chardev:ID",
    ),
    (
        &["serial"],
        Text("END", |o, end| o.ends.serial(end)),
        "stdio, mon:stdio, null, none, pty, file:PATH, tcp:HOST:PORT, unix:PATH",
    ),
    (&["nographic"], Flag(|o| o.no_graphic = true), "the first serial port on the terminal, with the Ctrl-a keys"),
    (&["display"], Text("none|vnc=WHERE", |o, text| o.display.display(text)), "the default is VNC on loopback"),
    (
        &["vnc"],
        Text("WHERE", |o, text| o.display.vnc(text)),
        "[HOST]:DISPLAY or unix:PATH, then to=N, password=on, ...",
    ),
    (&["vga"], Text("std|none", |o, model| o.display.vga(model)), "the display adapter"),
    (&["k"], Text("en-us", |_, layout| super::display::layout(layout)), "the only layout that keysyms are typed on"),
    (&["usb"], Flag(|o| o.display.usb = true), "a USB controller"),
    (&["usbdevice"], Text("tablet", |o, name| o.display.usb_device(name)), "a pointer that does not drift"),
    (
        &["monitor"],
        Text("END", |o, end| o.ends.serve(Protocol::Monitor, end)),
        "the monitor: none, stdio, pty, tcp:HOST:PORT,server[,nowait], unix:PATH,...",
    ),
    (&["qmp"], Text("END", |o, end| o.ends.serve(Protocol::Qmp, end)), "QMP, on the same ends"),
    (&["mon"], Text("[chardev=]ID", |o, text| o.ends.mon(text)), "the monitor, or with mode=control QMP"),
    (&["gdb"], Text("END", |o, end| o.ends.serve(Protocol::Gdb, end)), "a gdb server: tcp:[HOST]:PORT, ..."),
    (&["s"], Flag(|o| _ = o.ends.serve(Protocol::Gdb, servers::GDB_PORT)), "short for -gdb tcp::1234"),
    (&["device"], Text("NAME,OPTIONS", device), "add a device; the manual lists them"),
    (&["netdev"], Text("TYPE,id=ID", |o, text| o.network.netdev(text)), "a network: user, socket or tap"),
    (&["nic"], Text("TYPE[,model=M]|none", |o, text| o.network.nic(text)), "a network and a card on it"),
    (&["net"], Text("nic|TYPE|none", |o, text| o.network.net(text)), "a card or a network, on a hub"),
    (&["object"], Text("TYPE,id=ID", object), "secret, for a VNC password; filter-replay, which is not needed"),
    (&["soundhw"], Text("ac97", |o, model| o.sound.soundhw(model)), "a sound card"),
    (&["audiodev"], Text("none|wav,id=ID", |o, text| o.sound.audiodev(text)), "where sound goes and comes from"),
    (&["audio"], Text("none|wav,model=ac97", |o, text| o.sound.audio(text)), "both of these at once"),
    (&["parallel"], Text("none", only_none), "no parallel port"),
    (&["drive"], Text("file=FILE,OPTIONS", |o, text| o.drives.drive(text)), "a drive: if=ide|virtio|floppy|none, ..."),
    (&["hda"], Image(Kind::IdeDisk, 0), "the first IDE disk: raw, qcow2 or fat:FOLDER; so is a bare FILE"),
    (&["hdb"], Image(Kind::IdeDisk, 1), "the second"),
    (&["hdc"], Image(Kind::IdeDisk, 2), "the third, in the place of -cdrom"),
    (&["hdd"], Image(Kind::IdeDisk, 3), "the fourth"),
    (&["cdrom"], Image(Kind::IdeCd, 2), "a CD"),
    (&["fda"], Image(Kind::Floppy, 0), "a diskette"),
    (&["fdb"], Image(Kind::Floppy, 1), "a second one"),
    (&["snapshot"], Flag(|o| o.drives.snapshot = true), "leave the images as they are, until a commit"),
    (&["follow-backing"], Flag(|o| o.follow_backing = true), "let images read backing files outside their folders"),
    (&["bios"], Path(|o| &mut o.bios), "firmware other than SeaBIOS"),
    (&["boot"], Text("[order=]acd", |o, text| o.boot.boot(text)), "what to boot from; also once=acd and menu=on"),
    (&["rtc"], Text("base=WHEN", |o, text| o.boot.rtc(text)), "the clock at power-on: utc, localtime or a date"),
    (&["loadvm"], Text("NAME", |o, name| set(&mut o.load, name.into())), "start from a snapshot"),
    (&["S"], Flag(|o| o.paused = true), "start paused"),
    (&["no-reboot"], Flag(|o| o.no_reboot = true), "stop when the guest resets"),
    (&["no-shutdown"], Flag(|o| o.no_shutdown = true), "pause when the guest shuts down"),
    (&["nodefaults"], Flag(|o| o.no_defaults = true), "no serial port, CD drive, network card or VGA unless asked for"),
    (&["no-user-config"], Flag(|_| ()), "read no configuration files, as always"),
];

pub fn help() -> String {
    let line = |(names, action, text): &(&[&str], Action, &str)| {
        let argument = match action {
            Flag(_) => "",
            Path(_) | Image(..) => "FILE",
            Text(argument, _) => argument,
        };
        format!("  {:<32}{text}", format!("-{} {argument}", names.join(", -")))
    };
    TABLE.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn parse(board: Board, words: Vec<OsString>) -> Result<Options, Usage> {
    let (mut options, mut words) = (Options { board, ..Options::default() }, words.into_iter());
    (options.drives.board, options.network.board) = (board, board);
    let mut given = Vec::new();
    while let Some(original) = words.next() {
        let word = original.to_string_lossy();
        let Some(name) = word.strip_prefix("--").or_else(|| word.strip_prefix('-')) else {
            given.push((String::new(), &Image(Kind::IdeDisk, 0), original));
            continue;
        };
        let Some((_, action, _)) = TABLE.iter().find(|(names, ..)| names.contains(&name)) else {
            return Err(Usage(format!("{word}: this option is not supported (-help lists those that are)")));
        };
        let value = if let Flag(_) = action { Some(OsString::new()) } else { words.next() };
        given.push((word.to_string(), action, value.ok_or_else(|| Usage(format!("{word}: needs a value")))?));
    }
    // An option may name a chardev that comes after it.
    given.sort_by_key(|(word, ..)| word.trim_start_matches('-') != "chardev");
    for (word, action, value) in given {
        match action {
            Flag(apply) => apply(&mut options),
            Path(field) => *field(&mut options) = Some(value.into()),
            Image(kind, place) => options.drives.short(*kind, *place, value.into()),
            Text(_, apply) => apply(&mut options, &text_of(&value))
                .map_err(|error| Usage(format!("{word} {}: {error}", value.display())))?,
        }
    }
    Ok(options)
}

fn append(options: &mut Options, line: &str) -> Outcome {
    path_of(line).to_str().map_or_else(|| refuse("this is not UTF-8"), |line| set(&mut options.append, line.into()))
}

pub fn refuse(reason: &str) -> Outcome {
    Err(OptionError(reason.into()))
}

fn set<T>(field: &mut Option<T>, value: T) -> Outcome {
    *field = Some(value);
    Ok(())
}

/// Claims `key`, which may only have one of the values that describe what we do anyway.
pub fn expect(list: &mut OptionList, key: &str, honoured: &[&str]) -> Outcome {
    let means = |value: &str, word: &str| value == word || switch(word).is_some_and(|on| switch(value) == Some(on));
    match list.take(key) {
        Some(value) if !honoured.iter().any(|word| means(&value, word)) => {
            refuse(&format!("{key} can only be {}", honoured.join(" or ")))
        }
        _ => Ok(()),
    }
}

fn only_none(_: &mut Options, value: &str) -> Outcome {
    if value == "none" { Ok(()) } else { refuse("only none is supported") }
}

fn device(options: &mut Options, value: &str) -> Outcome {
    let mut list = OptionList::parse(value, Some("driver"));
    let name = list.take("driver").unwrap_or_default();
    let known = options.network.device(&name, &mut list)?
        || options.drives.device(&name, &mut list)?
        || options.board == Board::Pc && options.ends.device(&name, &mut list)?
        || options.sound.device(&name, &mut list)?
        || options.display.device(&name, &mut list)?
        || entropy_device(options, &name)?;
    // Nothing refers to a device by its name.
    list.take("id");
    if known { list.finish() } else { refuse("there is no such device") }
}

fn object(options: &mut Options, value: &str) -> Outcome {
    let mut list = OptionList::parse(value, Some("qom-type"));
    match list.take("qom-type").as_deref() {
        Some("secret") => options.display.secret(list),
        _ => options.network.object(value),
    }
}

fn entropy_device(options: &mut Options, name: &str) -> Result<bool, OptionError> {
    let present = match name {
        "virtio-rng-pci" | "virtio-rng" => &mut options.virtio_rng,
        "virtio-rng-device" => &mut options.virtio_mmio_rng,
        _ => return Ok(false),
    };
    if std::mem::replace(present, true) { Err(OptionError("a machine has one of these".into())) } else { Ok(true) }
}

/// A board's name, how its versions in QEMU start, and what it is.
pub fn machine_names(board: Board) -> (&'static str, &'static str, &'static str) {
    match board {
        Board::Pc => ("pc", "pc-i440fx-", "A PC with the i440FX and PIIX3"),
        Board::Virt => ("virt", "virt-", "The virtual board for Arm"),
    }
}

pub fn is_help(value: &str) -> bool {
    matches!(value, "help" | "?")
}

fn machine(options: &mut Options, value: &str) -> Outcome {
    let mut list = OptionList::parse(value, Some("type"));
    let (asked, (name, versioned, _)) = (list.take("type"), machine_names(options.board));
    options.lists_machines |= asked.as_deref().is_some_and(is_help);
    if asked.is_some_and(|asked| asked != name && !asked.starts_with(versioned) && !is_help(&asked)) {
        return refuse(
            "there is no such machine for this architecture; we have pc for system-x86_64 and system-i386, and virt for system-aarch64",
        );
    }
    if options.board == Board::Virt {
        expect(&mut list, "gic-version", &["2"])?;
        expect(&mut list, "highmem", &["on"])?;
        ["virtualization", "secure", "acpi", "its", "mte"]
            .into_iter()
            .try_for_each(|key| expect(&mut list, key, &["off"]))?;
    }
    options.display.usb |= list.switch("usb")? == Some(true);
    expect(&mut list, "accel", &["tcg"])?;
    list.finish()
}

fn accelerator(_: &mut Options, value: &str) -> Outcome {
    let mut list = OptionList::parse(value, Some("accel"));
    expect(&mut list, "accel", &["tcg"])?;
    expect(&mut list, "thread", &["single"])?;
    list.finish()
}

fn memory(options: &mut Options, value: &str) -> Outcome {
    let mut list = OptionList::parse(value, Some("size"));
    options.memory_mib = Some(size::mebibytes(&list.take("size").unwrap_or_default()).map_err(OptionError)?);
    list.finish()
}

fn icount(options: &mut Options, value: &str) -> Outcome {
    let mut list = OptionList::parse(value, Some("shift"));
    options.step_cost = match list.take("shift").filter(|shift| shift != "auto").map(|shift| shift.parse()) {
        None => None,
        Some(Ok(shift @ 0..=MAX_SHIFT)) => Some(Time::from_nanos(1 << shift)),
        Some(_) => return refuse("shift is auto, or from 0 to 10"),
    };
    options.no_sleep = list.switch("sleep")? == Some(false);
    expect(&mut list, "align", &["off"])?;
    options.rr_snapshot = list.take("rrsnapshot");
    options.rr = match (list.take("rr").as_deref(), list.take("rrfile").filter(|file| !file.is_empty())) {
        (None | Some("off"), None) if options.rr_snapshot.is_none() => None,
        (Some("record"), Some(file)) => Some((Rr::Record, path_of(file))),
        (Some("replay"), Some(file)) => Some((Rr::Replay, path_of(file))),
        (Some("record" | "replay"), None) => return refuse("rr needs rrfile=FILE"),
        _ => return refuse("rr must be record or replay"),
    };
    list.finish()
}
