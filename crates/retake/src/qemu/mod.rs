//! `retake system-x86_64` and its like: runs, records or replays the machine that QEMU's command line describes.

mod boot;
mod chardev;
mod display;
mod drives;
mod network;
mod options;
mod process;
mod processors;
mod sound;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use retake_control::{Manners, Protocol};
use retake_host::disk::{DiskSpec, Image, Writes};
use retake_host::{Backend, ConsoleMode};
use retake_machine::{Architecture, Board, BootImages, Description};
use retake_timeline::{Error, Exit, Pacing, Session, Settings, Source};

use self::options::{Options, Rr};
use self::process::PidFile;
use crate::disks::{self, Request};
use crate::launch::{Destination, Launch, mention_if_cut_short};
use crate::peripherals::Peripherals;
use crate::report::{Usage, answer, tell};
use crate::servers::{MANNERS, Servers};
use crate::{guest, images, places};

const DEFAULT_MEMORY_MIB: u32 = 128;

pub fn run(architecture: Architecture, words: Vec<OsString>, mut settings: Settings) -> Result<()> {
    let options = options::parse(architecture.board(), words)?;
    if options.help {
        return answer(&format!("These options of QEMU's are honoured:\n\n{}", options::help()));
    }
    if options.version {
        return answer(concat!("retake ", env!("CARGO_PKG_VERSION")));
    }
    if options.lists_machines {
        let (name, versioned, about) = options::machine_names(options.board);
        let versioned = format!("{versioned}*");
        return answer(&format!("Supported machines are:\n{name:<14}{about} (default)\n{versioned:<14}The same"));
    }
    if options.cpu.as_deref().is_some_and(options::is_help) {
        return answer(&format!("Available CPUs:\n  {}", architecture.processor_models().join("\n  ")));
    }
    settings.name = options.name.guest.clone();
    settings.pacing = Pacing { adjust_step_cost: options.step_cost.is_none(), sleep: !options.no_sleep };
    settings.stay_after_shutdown = options.no_shutdown;
    (settings.clock_start, settings.follow_backing) = (options.boot.clock, options.follow_backing);
    if options.drives.snapshot || options.rr.is_some() {
        settings.disk_writes = Writes::Temporary;
    }
    let usual_pc = architecture.board() == Board::Pc && !options.no_defaults;
    let (drives, orphan) = options.drives.resolve(settings.disk_writes, options.rr.is_some(), usual_pc)?;
    let serial = serial_ends(&options);
    let escapes = options.ends.serial.is_none() || serial.contains(&Backend::Stdio { monitor: true });
    let network = options.network.completed(!options.no_defaults)?;
    let (network_cards, cards) = (network.described(), network.cards.into_iter().map(|(segment, _)| segment).collect());
    let mut launch = Launch {
        peripherals: Peripherals { cards, networks: network.networks, sound: options.sound.back_end()? },
        display: options.display.host_end(options.no_graphic)?,
        servers: servers(&options, &serial)?,
        serial,
        logs: options.ends.logs.clone(),
        console: ConsoleMode { input: true, escapes, signals: options.ends.signals.unwrap_or(!escapes) },
        record: None,
        outputs: Vec::new(),
        pid_file: options.pid_file.clone(),
        load: options.load.clone(),
        save: None,
        paused: options.paused,
    };
    let boot_files = || [&options.kernel, &options.initrd, &options.bios, &options.dtb].into_iter().flatten();
    settings.boot_files = boot_files().cloned().collect();
    let inputs = || boot_files().chain(drives.iter().filter_map(|drive| Some(&drive.image.as_ref()?.path)));
    let claim = |file: &PathBuf| {
        places::refuse_to_overwrite(file, inputs().chain(options.rr.iter().map(|(_, recording)| recording)))?;
        PidFile::create(file)
    };
    let _pid_file = options.pid_file.as_ref().map(claim).transpose()?;
    options.name.rename_process()?;
    match &options.rr {
        Some((Rr::Replay, file)) => {
            launch.load = launch.load.or(options.rr_snapshot.clone());
            return replay(architecture, &options, &drives, file, launch, settings);
        }
        Some((Rr::Record, file)) => {
            places::refuse_to_overwrite(file, boot_files())?;
            (launch.record, launch.save) = (Some(Destination::File(file.clone())), options.rr_snapshot.clone());
        }
        None => {}
    }
    if let Some(drive) = &orphan {
        // QEMU keeps snapshots in a drive that is attached to nothing, and we keep them beside it.
        drive.metadata().with_context(|| format!("-drive: cannot open {}", drive.display()))?;
        settings.snapshot_file = Some(drive.with_added_extension("snapshots"));
    }
    let cpu = if architecture == Architecture::I386 { "qemu32" } else { "max" }.into();
    let usual = Description { cpu, vga: usual_pc, memory_mib: DEFAULT_MEMORY_MIB, ..Description::new(architecture) };
    let serial_ports = launch.serial.len().try_into().unwrap_or(u8::MAX);
    let description =
        Description { serial_ports, network_cards, firmware_console: options.no_graphic, ..describe(&options, usual) };
    let outcome = launch.run(&mut disks::power_on(description, boot_images(&options)?, drives, settings)?);
    outcome.map(drop).map_err(|error| match (error.downcast_ref(), orphan) {
        (Some(Error::NoSnapshot(name)), Some(path)) if holds_qemu_snapshot(path.clone(), name) => {
            Error::QemuSnapshot(name.clone()).into()
        }
        _ => error,
    })
}

fn holds_qemu_snapshot(path: PathBuf, name: &str) -> bool {
    Image::open(&DiskSpec::new(path, Writes::Refused)).is_ok_and(|image| image.has_qemu_snapshot(name))
}

fn boot_images(options: &Options) -> Result<BootImages> {
    let mut images = BootImages {
        kernel: images::read("kernel", options.kernel.as_deref())?,
        initrd: images::read("initrd", options.initrd.as_deref())?,
        command_line: options.append.clone().unwrap_or_default(),
        device_tree: images::read("device tree", options.dtb.as_deref())?,
        ..BootImages::default()
    };
    match (&options.kernel, &options.bios) {
        (None, _) if options.board == Board::Virt => {
            return Err(Usage("the virt board runs no firmware: it needs a -kernel".into()).into());
        }
        (Some(_), Some(_)) => return Err(Usage("-bios: no firmware runs when there is a -kernel".into()).into()),
        (Some(_), None) => {}
        (None, bios) => guest::firmware::complete(&mut images, bios.as_deref())?,
    }
    Ok(images)
}

fn serial_ends(options: &Options) -> Vec<Backend> {
    match &options.ends.serial {
        Some(ends) => ends.clone(),
        None if options.no_defaults => Vec::new(),
        None if options.no_graphic => vec![Backend::Stdio { monitor: !options.ends.monitor_named }],
        None => vec![Backend::Null],
    }
}

/// With `-nographic` the monitor is on the terminal by default, and alone there if the serial ports are elsewhere.
fn servers(options: &Options, serial: &[Backend]) -> Result<Servers, Usage> {
    let mut ends = options.ends.servers()?;
    let stdio_is_free = !ends.iter().map(|(_, end)| end).chain(serial).any(|end| matches!(end, Backend::Stdio { .. }));
    if options.no_graphic && !options.ends.monitor_named && !options.no_defaults && stdio_is_free {
        ends.push((Protocol::Monitor, Backend::Stdio { monitor: false }));
    }
    // Scripts wait for QEMU's prompt.
    let manners = Manners { name: "qemu", ..MANNERS };
    Ok(Servers { ends, on_console: serial.contains(&Backend::Stdio { monitor: true }), manners })
}

/// `base`, with what the options say instead.
fn describe(options: &Options, base: Description) -> Description {
    Description {
        memory_mib: options.memory_mib.unwrap_or(base.memory_mib),
        cpu: options.cpu.clone().unwrap_or(base.cpu),
        processors: options.processors.count.unwrap_or(base.processors),
        sockets: options.processors.sockets.unwrap_or(base.sockets),
        threads: options.processors.threads.unwrap_or(base.threads),
        schedule_seed: options.processors.schedule_seed.unwrap_or(base.schedule_seed),
        chaos: options.processors.chaos.unwrap_or(base.chaos),
        step_cost: options.step_cost.unwrap_or(base.step_cost),
        no_reboot: options.no_reboot || base.no_reboot,
        vga: options.display.vga.unwrap_or(base.vga),
        usb: options.display.usb || base.usb,
        usb_tablet: options.display.tablet || base.usb_tablet,
        ac97: options.sound.has_card || base.ac97,
        virtio_rng: options.virtio_rng || base.virtio_rng,
        virtio_mmio_rng: options.virtio_mmio_rng || base.virtio_mmio_rng,
        boot_order: options.boot.order.clone().unwrap_or(base.boot_order),
        boot_once: options.boot.once.clone().or(base.boot_once),
        boot_menu: options.boot.menu.unwrap_or(base.boot_menu),
        ..base
    }
}

fn replay(
    architecture: Architecture,
    options: &Options,
    drives: &[Request],
    file: &Path,
    launch: Launch,
    settings: Settings,
) -> Result<()> {
    let source = Source::open(file)?;
    for option in contradictions(architecture, options, drives, &source) {
        tell(&format!("warning: {option} differs from the recording, whose own machine is replayed"));
    }
    if launch.run(&mut Session::replay(source.clone(), settings)?)? == Exit::EndOfRecording {
        mention_if_cut_short(&source);
    }
    Ok(())
}

fn contradictions(
    architecture: Architecture,
    options: &Options,
    drives: &[Request],
    source: &Source,
) -> Vec<&'static str> {
    let (recorded, images) = (source.description(), source.images());
    let asked = describe(options, recorded.clone());
    let other_file =
        |path: &Option<PathBuf>, recorded| path.as_deref().is_some_and(|path| !images::holds(path, recorded));
    let differences = [
        ("the architecture", architecture != recorded.architecture),
        ("-m", asked.memory_mib != recorded.memory_mib),
        ("-cpu", asked.cpu != recorded.cpu),
        (
            "-smp",
            [asked.processors, asked.sockets, asked.threads]
                != [recorded.processors, recorded.sockets, recorded.threads],
        ),
        ("-smp seed", asked.schedule_seed != recorded.schedule_seed),
        ("-smp chaos", asked.chaos != recorded.chaos),
        ("-icount shift", asked.step_cost != recorded.step_cost),
        ("-no-reboot", asked.no_reboot != recorded.no_reboot),
        ("-serial", options.ends.serial.as_ref().is_some_and(|ends| ends.len() > recorded.serial_ports.into())),
        ("the choice of network cards", options.network.contradicts(&recorded.network_cards)),
        ("-vga", asked.vga != recorded.vga),
        ("-usb", asked.usb && !recorded.usb && !recorded.usb_tablet),
        ("the USB tablet", asked.usb_tablet != recorded.usb_tablet),
        ("the sound card", asked.ac97 != recorded.ac97),
        ("-device virtio-rng-pci", asked.virtio_rng != recorded.virtio_rng),
        ("-device virtio-rng-device", asked.virtio_mmio_rng != recorded.virtio_mmio_rng),
        ("the choice of drives", options.drives.contradicts(drives, &recorded.drives)),
        ("-boot order", asked.boot_order != recorded.boot_order || asked.boot_once != recorded.boot_once),
        ("-boot menu", asked.boot_menu != recorded.boot_menu),
        ("-bios", other_file(&options.bios, &images.firmware)),
        ("-kernel", other_file(&options.kernel, &images.kernel)),
        ("-initrd", other_file(&options.initrd, &images.initrd)),
        ("-dtb", other_file(&options.dtb, &images.device_tree)),
        ("-append", options.append.as_ref().is_some_and(|line| *line != images.command_line)),
    ];
    differences.into_iter().filter_map(|(option, differs)| differs.then_some(option)).collect()
}
