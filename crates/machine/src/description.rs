//! What a machine is built from. Both types are stored in recordings, so fields are only ever added, with a default
//! that means what older files meant.

use serde::{Deserialize, Serialize};

use crate::{DriveDescription, NetworkCard, NetworkModel, Time};

/// The newest behaviour. Any change that a guest can see raises it.
pub const REVISION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Architecture {
    X86_64,
    I386,
    Aarch64,
}

impl Architecture {
    /// The name in `qemu-system-NAME`.
    pub fn name(self) -> &'static str {
        match self {
            Architecture::X86_64 => "x86_64",
            Architecture::I386 => "i386",
            Architecture::Aarch64 => "aarch64",
        }
    }

    /// What [`Description::cpu`] can be.
    pub fn processor_models(self) -> Vec<&'static str> {
        match self.board() {
            Board::Pc => retake_x86::Model::ALL.map(retake_x86::Model::name).into(),
            Board::Virt => retake_arm::Model::ALL.map(retake_arm::Model::name).into(),
        }
    }

    pub fn board(self) -> Board {
        match self {
            Architecture::X86_64 | Architecture::I386 => Board::Pc,
            Architecture::Aarch64 => Board::Virt,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Board {
    /// An i440FX and PIIX3 PC.
    #[default]
    Pc,
    /// QEMU's board for Arm processors.
    Virt,
}

impl Board {
    pub fn usual_network_model(self) -> NetworkModel {
        match self {
            Board::Pc => NetworkModel::E1000,
            Board::Virt => NetworkModel::Virtio,
        }
    }

    /// What Linux calls a serial port.
    pub fn linux_console(self, port: u8) -> String {
        match self {
            Board::Pc => format!("ttyS{port}"),
            Board::Virt => format!("ttyAMA{port}"),
        }
    }
}

/// The fixed properties of a machine. A field that we do not know is refused, since ignoring it would diverge.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Description {
    pub revision: u32,
    pub architecture: Architecture,
    pub board: Board,
    /// The processor model, by QEMU's name for it.
    pub cpu: String,
    pub processors: u32,
    /// How many packages the processors are in, and how many threads a core has. They are stored only if not 1, since
    /// snapshots know their machine by the stored form.
    #[serde(skip_serializing_if = "is_one")]
    pub sockets: u32,
    #[serde(skip_serializing_if = "is_one")]
    pub threads: u32,
    pub memory_mib: u32,
    /// What a step costs at power-on. [`Input::StepCost`](crate::Input::StepCost) changes it.
    pub step_cost: Time,
    /// A reset by the guest shuts the machine down.
    pub no_reboot: bool,
    pub serial_ports: u8,
    pub network_cards: Vec<NetworkCard>,
    /// An AC'97 sound card.
    pub ac97: bool,
    pub virtio_rng: bool,
    /// One that is not on the PCI bus.
    pub virtio_mmio_rng: bool,
    pub vga: bool,
    /// The USB controller. A tablet brings one in any case.
    pub usb: bool,
    pub usb_tablet: bool,
    /// The firmware's boot order, in QEMU's letters: `a` floppy, `c` disk, `d` CD, `n` network.
    pub boot_order: String,
    /// Replaces `boot_order` until the first reset.
    pub boot_once: Option<String>,
    pub boot_menu: bool,
    /// The firmware copies its text screen to the first serial port, and takes keys from there.
    pub firmware_console: bool,
    /// Seeds the lengths of the processors' turns.
    pub schedule_seed: u64,
    /// Makes the turns erratic, to provoke races.
    pub chaos: bool,
    pub drives: Vec<DriveDescription>,
}

fn is_one(number: &u32) -> bool {
    *number == 1
}

impl Description {
    /// The usual machine of an architecture.
    pub fn new(architecture: Architecture) -> Description {
        let usual = Description { architecture, board: architecture.board(), ..Description::default() };
        match usual.board {
            Board::Pc => usual,
            Board::Virt => Description { vga: false, drives: Vec::new(), ..usual },
        }
    }
}

impl Default for Description {
    fn default() -> Description {
        Description {
            revision: REVISION,
            architecture: Architecture::X86_64,
            board: Board::Pc,
            cpu: "max".into(),
            processors: 1,
            sockets: 1,
            threads: 1,
            memory_mib: 512,
            step_cost: Time::from_nanos(1),
            no_reboot: false,
            serial_ports: 1,
            network_cards: Vec::new(),
            ac97: false,
            virtio_rng: false,
            virtio_mmio_rng: false,
            vga: true,
            usb: false,
            usb_tablet: false,
            boot_order: "cad".into(),
            boot_once: None,
            boot_menu: false,
            firmware_console: false,
            schedule_seed: 0,
            chaos: false,
            drives: vec![DriveDescription::usual_cd()],
        }
    }
}

/// What the machine boots at power-on and at each reset. An empty image is an absent one.
///
/// With a kernel the boot is direct and no firmware runs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BootImages {
    #[serde(with = "serde_bytes")]
    pub kernel: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub initrd: Vec<u8>,
    pub command_line: String,
    #[serde(with = "serde_bytes")]
    pub firmware: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub vga_firmware: Vec<u8>,
    /// Replaces the device tree that the board would generate.
    #[serde(with = "serde_bytes")]
    pub device_tree: Vec<u8>,
}
