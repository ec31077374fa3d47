//! The grammar of our own commands.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};
use retake_host::network::UserNetwork;
use retake_host::{Backend, OptionError};
use retake_machine::Architecture;

use crate::auto::AutoOptions;
use crate::moment::Moment;
use crate::questions::Question;
use crate::report::{self, Usage};
use crate::screen::{self, Display};
use crate::{peripherals, servers, size};

/// Records a whole machine, replays it exactly, and debugs it backwards.
#[derive(Parser)]
#[command(name = "retake", version, after_help = "FILE defaults to the latest recording.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub budgets: Budgets,
}

#[derive(Args)]
#[command(next_help_heading = "Checkpoints")]
pub struct Budgets {
    /// The most disk space for a recording's index; 0 turns it off [default: 4G, more for a guest over 1G]
    #[arg(long, global = true, env = "RETAKE_INDEX_BUDGET", value_name = "SIZE", value_parser = size::budget)]
    pub index_budget: Option<size::Budget>,
    /// The most memory for checkpoints [default: 2G]
    #[arg(long, global = true, env = "RETAKE_MEMORY_BUDGET", value_name = "SIZE", value_parser = size::budget)]
    pub memory_budget: Option<size::Budget>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Record a short story in the default guest, replay it, and show that both agree
    Demo,
    /// Record a program of this host, or a machine with its serial console on the terminal
    Record {
        /// Where to write the recording [default: a new file in ~/.local/share/retake]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        auto: AutoOptions,
        #[command(flatten)]
        machine: MachineOptions,
        #[command(flatten)]
        control: ControlOptions,
    },
    /// Run a machine, not recording until the monitor says so
    Run {
        /// Start from a snapshot of this machine
        #[arg(long, value_name = "NAME")]
        snapshot: Option<String>,
        /// Leave the disk images as they are, unless the monitor commits
        #[arg(long)]
        discard_writes: bool,
        #[command(flatten)]
        machine: MachineOptions,
        #[command(flatten)]
        control: ControlOptions,
    },
    /// Replay a recording, with the guest's console on standard output
    Replay {
        /// The recording [default: the latest]
        file: Option<PathBuf>,
        #[command(flatten)]
        control: ControlOptions,
    },
    /// Start gdb on a recording
    Debug {
        /// The recording [default: the latest]
        file: Option<PathBuf>,
        /// Where to start: a step, or `end` [default: the start]
        #[arg(long, value_name = "STEP|end")]
        at: Option<Moment>,
        /// Only serve gdb, at [HOST:]PORT or unix:PATH
        #[arg(long, value_name = "PORT", value_parser = with_paths(servers::listening), conflicts_with = "gdb_arguments")]
        listen: Option<Backend>,
        /// For gdb, such as a file with symbols. RETAKE_GDB names another gdb
        #[arg(last = true, value_name = "GDB-ARG")]
        gdb_arguments: Vec<OsString>,
    },
    /// Replay quietly and check every hash
    Verify {
        /// The recording [default: the latest]
        file: Option<PathBuf>,
    },
    /// Describe a recording without replaying it
    Info {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// The recording [default: the latest]
        file: Option<PathBuf>,
    },
    #[command(flatten)]
    Question(Question),
    /// Save a stretch of a recording as a recording of its own
    Cut {
        /// The recording [default: the latest]
        file: Option<PathBuf>,
        /// The first step [default: the start]
        #[arg(long, value_name = "STEP")]
        from: Option<u64>,
        /// The last step [default: the end]
        #[arg(long, value_name = "STEP|end")]
        to: Option<Moment>,
        /// Where to write the new recording
        #[arg(short, long, value_name = "OUT")]
        output: PathBuf,
    },
    /// Save a picture of the screen at a step of a recording
    Screenshot {
        /// The recording [default: the latest]
        file: Option<PathBuf>,
        /// [default: the end]
        #[arg(long, value_name = "STEP|end")]
        at: Option<Moment>,
        /// A PNG file, or a PPM file if its name ends in .ppm
        #[arg(short, long, value_name = "OUT")]
        output: PathBuf,
    },
    /// Go live from a step of a recording, recording the new history
    Branch {
        /// The recording [default: the latest]
        file: Option<PathBuf>,
        /// The last step that the two histories share
        #[arg(long, value_name = "STEP|end")]
        at: Moment,
        /// Where to write the new recording
        #[arg(short, long, value_name = "OUT")]
        output: PathBuf,
        #[command(flatten)]
        disks: DiskOptions,
        #[command(flatten)]
        network: NetworkOption,
        #[command(flatten)]
        control: ControlOptions,
    },
    /// Serve the Project Manager: web pages and an HTTP API to run, record and explore guests
    Serve(crate::serve::ServeOptions),
    /// Take QEMU's command line for a 64-bit PC
    #[command(name = "system-x86_64", disable_help_flag = true)]
    SystemX86_64(QemuWords),
    /// The same for a 32-bit PC
    #[command(name = "system-i386", disable_help_flag = true)]
    SystemI386(QemuWords),
    /// The same for an AArch64 machine: the virt board
    #[command(name = "system-aarch64", disable_help_flag = true)]
    SystemAarch64(QemuWords),
    /// Print the script with which a shell completes retake's commands
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder, such as ~/.local/share/man/man1
    Manpages { folder: PathBuf },
}

impl Command {
    /// Refuses to record over a file that the machine is made from.
    pub fn spare_inputs(&self) -> anyhow::Result<()> {
        let Command::Record { output: Some(output), machine, auto, .. } = self else { return Ok(()) };
        let inputs = [&machine.kernel, &machine.initrd, &machine.disks.cdrom].into_iter().flatten();
        crate::places::refuse_to_overwrite(output, inputs.chain(&machine.disks.disk).chain(&auto.files))
    }
}

#[derive(Args)]
pub struct QemuWords {
    /// `-help` lists those that are honoured
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_name = "QEMU-OPTION")]
    pub words: Vec<OsString>,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Machine")]
pub struct MachineOptions {
    /// A Linux bzImage or arm64 Image [default: Debian's kernel with a busybox shell]
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,
    /// The architecture of the default guest: x86_64 or aarch64 [default: x86_64]
    #[arg(long, value_name = "NAME", value_parser = architecture, conflicts_with_all = ["kernel", "disk", "cdrom"])]
    pub arch: Option<Architecture>,
    /// The kernel's initial RAM disk
    #[arg(long, value_name = "FILE")]
    pub initrd: Option<PathBuf>,
    /// The kernel's command line; the serial console is added unless it names a console
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub append: Option<String>,
    /// The guest's RAM, in MiB or with a suffix [default: 512]
    #[arg(short, long, value_name = "SIZE", value_parser = size::mebibytes)]
    pub memory: Option<u32>,
    /// qemu64, Nehalem or max; on AArch64 cortex-a57, cortex-a53 or max [default: max]
    #[arg(long, value_name = "MODEL")]
    pub cpu: Option<String>,
    /// The number of processors, up to 16, or 8 on AArch64 [default: 1]
    #[arg(long, value_name = "N")]
    pub smp: Option<u32>,
    /// Seeds the order in which the processors take turns [default: 0, and with --chaos a new one each time]
    #[arg(long, value_name = "N", requires = "smp")]
    pub seed: Option<u64>,
    /// Switch processors erratically, to provoke races
    #[arg(long, requires = "smp")]
    pub chaos: bool,
    /// Add a USB tablet, so that the guest's pointer stays under a VNC client's
    #[arg(long)]
    pub tablet: bool,
    /// Stop when the guest resets
    #[arg(long)]
    pub no_reboot: bool,
    #[command(flatten)]
    pub network: NetworkOption,
    #[command(flatten)]
    pub disks: DiskOptions,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Disks")]
pub struct DiskOptions {
    /// A hard disk: a raw or qcow2 image, or fat:FOLDER. Without --kernel, the machine boots from it
    #[arg(long, value_name = "IMAGE")]
    pub disk: Vec<PathBuf>,
    /// A CD, to boot from if no disk is bootable
    #[arg(long, value_name = "ISO")]
    pub cdrom: Option<PathBuf>,
    /// Let an image read a backing file outside its own folder
    #[arg(long)]
    pub follow_backing: bool,
}

#[derive(Args, Default)]
pub struct NetworkOption {
    /// Let the guest reach the network, but not the host's loopback; OPTIONS are those of -netdev user
    #[arg(long, value_name = "OPTIONS", value_parser = peripherals::parse_net)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "")]
    pub net: Option<UserNetwork>,
}

#[derive(Args)]
#[command(next_help_heading = "Control (an END is [HOST:]PORT, unix:PATH or pty)")]
pub struct ControlOptions {
    /// Serve gdb
    #[arg(long, value_name = "END", value_parser = with_paths(servers::listening))]
    pub gdb: Vec<Backend>,
    /// Serve QMP
    #[arg(long, value_name = "END", value_parser = with_paths(servers::listening))]
    pub qmp: Vec<Backend>,
    /// Serve the monitor; on a terminal, Ctrl-a c leads to it too
    #[arg(long, value_name = "END", value_parser = with_paths(servers::listening))]
    pub monitor: Vec<Backend>,
    /// Serve the screen at [HOST]:DISPLAY or unix:PATH, with [,password-file=FILE], or at none [default: on loopback,
    /// for a live machine that boots its firmware]
    #[arg(long, value_name = "WHERE", num_args = 0..=1, require_equals = true, default_missing_value = screen::USUAL)]
    #[arg(value_parser = with_paths(str::parse::<Display>))]
    pub vnc: Option<Display>,
    /// Wait for gdb, QMP or the monitor to start the machine
    #[arg(long)]
    pub paused: bool,
}

/// Prints help as it is, and a mistake as one line.
pub fn explain(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        let _ = error.print();
        return ExitCode::from(error.exit_code() as u8);
    }
    let text = error.to_string();
    let said = text.lines().take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more information"));
    let line = said.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ");
    report::conclude(Err(Usage(format!("{} (see --help)", line.trim_start_matches("error: "))).into()))
}

/// For values that can hold a path, which need not be UTF-8.
fn with_paths<T: Clone + Send + Sync + 'static>(
    parse: fn(&str) -> Result<T, OptionError>,
) -> impl TypedValueParser<Value = T> {
    OsStringValueParser::new().try_map(move |word| parse(&retake_host::text_of(&word)))
}

fn architecture(name: &str) -> Result<Architecture, &'static str> {
    match name {
        "x86_64" | "amd64" => Ok(Architecture::X86_64),
        "aarch64" | "arm64" => Ok(Architecture::Aarch64),
        _ => Err("we have x86_64 and aarch64"),
    }
}
