//! What our own commands do.

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use retake_control::Protocol;
use retake_host::ConsoleMode;
use retake_host::disk::Writes;
use retake_machine::{Architecture, BootImages, Description, NetworkCard, NetworkModel, Step, Tier};
use retake_timeline::{Engine, Exit, Session, Settings, Source};

use crate::cli::{Budgets, Cli, Command, ControlOptions, MachineOptions, NetworkOption};
use crate::launch::{Destination, Launch, mention_if_cut_short};
use crate::moment::Moment;
use crate::peripherals::Peripherals;
use crate::report::{Progress, Usage, answer, tell};
use crate::screen::Display;
use crate::{auto, confine, debug, demo, disks, guest, images, info, places, program, qemu, questions, screen};

pub fn execute(cli: Cli) -> Result<()> {
    let mut settings = settings(&cli.budgets)?;
    match cli.command {
        Command::Demo => demo::run(settings),
        Command::Record { output, auto, machine, control } if !auto.program.is_empty() => {
            let launch =
                Launch { outputs: Vec::from_iter(output.clone()), ..controlled(ConsoleMode::watching(), control) };
            program::record(&auto, &machine, output, launch, settings)
        }
        Command::Record { output, auto, machine, control } => {
            settings.disk_writes = Writes::Temporary;
            if let Some(trigger) = auto.trigger()? {
                auto.check_disc(&machine)?;
                let launch =
                    Launch { outputs: Vec::from_iter(output.clone()), ..interactive(control, &machine.network) };
                return auto::record(&auto, trigger, output, boot(machine, settings)?, |session| {
                    interact(launch, session)
                });
            }
            let record = Some(output.map_or(Destination::Unnamed("machine"), Destination::File));
            interact(Launch { record, ..interactive(control, &machine.network) }, &mut boot(machine, settings)?)
        }
        Command::Run { snapshot, discard_writes, machine, control } => {
            settings.disk_writes = if discard_writes { Writes::Temporary } else { Writes::Lasting };
            interact(Launch { load: snapshot, ..interactive(control, &machine.network) }, &mut boot(machine, settings)?)
        }
        Command::Replay { file, control } => replay(&open(file)?, settings, control),
        Command::Debug { file, at, listen, gdb_arguments } => {
            let source = open(file)?;
            debug::run(&source, &mut traveller(source.clone(), settings)?, at, listen, gdb_arguments)
        }
        Command::Verify { file } => verify(&open_confined(file, None)?, &settings),
        Command::Info { json, file } => info::show(&places::named_or_latest(file)?, json),
        Command::Question(question) => questions::ask(question, &settings),
        Command::Cut { file, from, to, output } => {
            let file = places::named_or_latest(file)?;
            confine::cutter(&file, &output);
            let source = Source::open(&file)?;
            let from = from.map_or(*source.history().start(), Step);
            let to = to.unwrap_or(Moment::End).in_history_of(&source);
            traveller(source, settings)?.cut(from, to, &output)?;
            places::note_latest(&output);
            Ok(())
        }
        Command::Screenshot { file, at, output } => {
            let source = open_confined(file, Some(&output))?;
            source.refuse_to_replace(&output)?;
            let step = at.unwrap_or(Moment::End).in_history_of(&source);
            screen::save(&mut traveller(source, settings)?, step, &output)
        }
        Command::Branch { file, at, output, disks, network, control } => {
            (settings.disk_writes, settings.follow_backing) = (Writes::Temporary, disks.follow_backing);
            let source = open(file)?;
            let (at, mut session) = (at.for_a_branch_of(&source), traveller(source, settings)?);
            if network.net.is_some() && session.machine().description().network_cards.is_empty() {
                return Err(Usage("--net: the recorded machine has no network card".into()).into());
            }
            let images = disks.open_for_branch(session.machine().description())?;
            let launch = Launch { record: Some(Destination::File(output.clone())), ..interactive(control, &network) };
            confine::before_branch(&session, &launch, &disks.disk);
            session.reach(at)?;
            images.supply(&mut session)?;
            session.go_live(&output)?;
            interact(launch, &mut session)
        }
        Command::Serve(options) => crate::serve::run(options),
        Command::SystemX86_64(line) => qemu::run(Architecture::X86_64, line.words, settings),
        Command::SystemI386(line) => qemu::run(Architecture::I386, line.words, settings),
        Command::SystemAarch64(line) => qemu::run(Architecture::Aarch64, line.words, settings),
        Command::Completions { shell } => crate::reference::print_completions(shell),
        Command::Manpages { folder } => crate::reference::write_manpages(&folder),
    }
}

fn settings(budgets: &Budgets) -> Result<Settings> {
    let engine = match std::env::var_os("RETAKE_ENGINE").unwrap_or_default().to_string_lossy().as_ref() {
        "" | "jit" if Tier::jit_is_available() => Engine::Jit,
        "" | "jit" => {
            tell("there is no JIT on this host, or it may not run generated code: using the slower interpreter");
            Engine::Interpreter
        }
        "interpreter" => Engine::Interpreter,
        other => return Err(Usage(format!("RETAKE_ENGINE is jit or interpreter, not {other:?}")).into()),
    };
    let wants_perf_map = std::env::var_os("RETAKE_PERF_MAP").is_some_and(|value| value == "1");
    let usual = Settings::default();
    Ok(Settings {
        index_grows_with_memory: budgets.index_budget.flatten().is_none(),
        engine,
        index_budget: budgets.index_budget.flatten().unwrap_or(usual.index_budget),
        memory_budget: budgets.memory_budget.flatten().unwrap_or(usual.memory_budget),
        snapshot_file: places::snapshots(),
        perf_map: wants_perf_map
            .then(retake_timeline::PerfMap::create)
            .transpose()
            .context("cannot make the perf map")?,
        ..usual
    })
}

fn open(file: Option<PathBuf>) -> Result<Arc<Source>> {
    Ok(Source::open(&places::named_or_latest(file)?)?)
}

/// Opens a recording for a command that needs nothing else from here on, but `output`.
pub fn open_confined(file: Option<PathBuf>, output: Option<&Path>) -> Result<Arc<Source>> {
    let file = places::named_or_latest(file)?;
    confine::reader(&file, output);
    Ok(Source::open(&file)?)
}

/// A replay that shows the progress of its seeks.
fn traveller(source: Arc<Source>, settings: Settings) -> Result<Session> {
    let (mut session, progress) = (Session::replay(source, settings)?, Progress::new("seeking"));
    session.on_progress(move |done, total| progress.update(done, total));
    Ok(session)
}

pub fn boot(options: MachineOptions, mut settings: Settings) -> Result<Session> {
    let from_disk = options.kernel.is_none() && !options.disks.is_empty();
    if from_disk && (options.initrd.is_some() || options.append.is_some()) {
        return Err(Usage("with a disk to boot from, --initrd and --append need --kernel".into()).into());
    }
    settings.follow_backing = options.disks.follow_backing;
    settings.boot_files = options.kernel.iter().chain(&options.initrd).cloned().collect();
    let mut images = BootImages {
        kernel: images::read("kernel", options.kernel.as_deref())?,
        initrd: images::read("initrd", options.initrd.as_deref())?,
        command_line: options.append.clone().unwrap_or_default(),
        ..BootImages::default()
    };
    let architecture = Architecture::of_kernel(&images.kernel).or(options.arch).unwrap_or(Architecture::X86_64);
    if from_disk {
        guest::firmware::complete(&mut images, None)?;
    } else if options.kernel.is_none() {
        guest::complete(architecture, &mut images, options.network.net.is_some())?;
    }
    let usual = Description::new(architecture);
    let drives = options.disks.requests(usual.board, settings.disk_writes)?;
    if !from_disk && !images.command_line.split_whitespace().any(|word| word.starts_with("console=")) {
        images.command_line =
            format!("console={} {}", usual.board.linux_console(0), images.command_line).trim_end().into();
    }
    let description = Description {
        // The default guest resets only when its kernel has panicked.
        no_reboot: options.no_reboot || options.kernel.is_none() && !from_disk,
        firmware_console: from_disk,
        ..describe(&options, usual)
    };
    disks::power_on(description, images, drives, settings)
}

/// `usual`, with what the options say instead.
pub fn describe(options: &MachineOptions, usual: Description) -> Description {
    Description {
        memory_mib: options.memory.unwrap_or(usual.memory_mib),
        cpu: options.cpu.clone().unwrap_or(usual.cpu),
        processors: options.smp.unwrap_or(usual.processors),
        schedule_seed: options.seed.unwrap_or_else(|| if options.chaos { fresh_seed() } else { usual.schedule_seed }),
        chaos: options.chaos,
        usb_tablet: options.tablet,
        network_cards: options.network.net.iter().map(|_| NetworkCard::numbered(NetworkModel::E1000, 0)).collect(),
        ..usual
    }
}

fn fresh_seed() -> u64 {
    let seed = RandomState::new().hash_one(());
    tell(&format!("the schedule is that of --seed {seed}"));
    seed
}

fn controlled(console: ConsoleMode, options: ControlOptions) -> Launch {
    let has_server = [&options.gdb, &options.qmp, &options.monitor].iter().any(|ends| !ends.is_empty());
    if options.paused && !has_server && !console.escapes {
        tell("warning: the machine is paused, and without --gdb, --qmp or --monitor nothing can start it");
    }
    let display = options.vnc.unwrap_or(Display::WithFirmware);
    let mut launch = Launch { paused: options.paused, display, ..Launch::on_terminal(console) };
    for (protocol, ends) in
        [(Protocol::Gdb, options.gdb), (Protocol::Qmp, options.qmp), (Protocol::Monitor, options.monitor)]
    {
        launch.servers.ends.extend(ends.into_iter().map(|end| (protocol, end)));
    }
    launch
}

fn interactive(control: ControlOptions, network: &NetworkOption) -> Launch {
    let peripherals = Peripherals::with_user_network(network.net.clone());
    Launch { peripherals, ..controlled(ConsoleMode::interactive(), control) }
}

fn interact(launch: Launch, session: &mut Session) -> Result<()> {
    if launch.console.escapes {
        tell("Ctrl-a x quits, Ctrl-a c switches to the monitor, and Ctrl-a h shows the other keys");
    }
    launch.run(session).map(drop)
}

fn replay(source: &Arc<Source>, settings: Settings, control: ControlOptions) -> Result<()> {
    let mut session = Session::replay(source.clone(), settings)?;
    if matches!(control.vnc, Some(Display::Vnc(_))) && !control.paused {
        tell("the replay starts when a VNC client connects");
        session.run_for_viewers();
    }
    let errors = program::connect_errors(source, &mut session)?;
    let exit = controlled(ConsoleMode::watching(), control).run(&mut session);
    errors.map_or(Ok(()), |errors| errors.output.drain())?;
    if exit? == Exit::EndOfRecording {
        mention_if_cut_short(source);
    }
    Ok(())
}

fn verify(source: &Arc<Source>, settings: &Settings) -> Result<()> {
    let progress = Progress::new("verifying");
    let hash = retake_timeline::verify(source, settings, &|done, total| progress.update(done, total))?;
    drop(progress);
    mention_if_cut_short(source);
    let (first, last) = source.history().into_inner();
    answer(&format!("verified {} steps on the {} engine\nfinal hash {hash}", last - first, settings.engine))
}
