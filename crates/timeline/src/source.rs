//! A recording file as a machine: how descriptions, boot images, states and hashes map to the format's bytes.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use retake_machine::{BootImages, Description, Epoch, Input, Machine, StateHash, Step};
use retake_recording::{BlobInfo, Blobs, Entry, Event, Layer, LogReader, Manifest, Recording};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::drives::Drives;
use crate::error::InFile;
use crate::{Attachments, Error};

const BLOB_NAMES: [&str; 6] = ["kernel", "initrd", "command_line", "firmware", "vga_firmware", "device_tree"];

/// A recording that is open, checked and described, but not unpacked.
pub struct Summary {
    pub recording: Recording,
    pub description: Description,
}

impl Summary {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let recording = Recording::open(path).in_file(path)?;
        let description = from_cbor(&recording.manifest().machine, path, "machine description")?;
        Ok(Self { recording, description })
    }
}

/// A recording that machines can be built from. Any number of sessions can share it.
pub struct Source {
    pub(crate) path: PathBuf,
    pub(crate) recording: Arc<Recording>,
    description: Description,
    images: Arc<BootImages>,
    attachments: Attachments,
}

impl Source {
    pub fn open(path: &Path) -> Result<Arc<Self>, Error> {
        let Summary { recording, description } = Summary::open(path)?;
        let invalid = |reason: String| Error::Invalid { path: path.into(), reason };
        if u64::from(description.memory_mib) > host_memory_mib() {
            return Err(invalid(format!(
                "its machine has {} MiB of memory, more than this host",
                description.memory_mib
            )));
        }
        let (mut images, mut attachments) = (BootImages::default(), Attachments::default());
        for (info, data) in recording.manifest().blobs.iter().zip(recording.blobs().in_file(path)?) {
            match info.name.as_str() {
                "kernel" => images.kernel = data,
                "initrd" => images.initrd = data,
                "command_line" => images.command_line = String::from_utf8_lossy(&data).into(),
                "firmware" => images.firmware = data,
                "vga_firmware" => images.vga_firmware = data,
                "device_tree" => images.device_tree = data,
                other if Attachments::claims(other) => attachments.insert_blob(other, data),
                other => return Err(invalid(format!("made by a newer retake: it boots from {other:?}"))),
            }
        }
        Ok(Arc::new(Self {
            path: path.into(),
            recording: Arc::new(recording),
            description,
            images: Arc::new(images),
            attachments,
        }))
    }

    pub fn description(&self) -> &Description {
        &self.description
    }

    pub fn images(&self) -> &BootImages {
        &self.images
    }

    pub fn attachments(&self) -> &Attachments {
        &self.attachments
    }

    /// The positions that the recording holds.
    pub fn history(&self) -> RangeInclusive<Step> {
        Step(self.recording.first_step())..=Step(self.recording.last_step())
    }

    /// False if the recorder was stopped before it could finish the file.
    pub fn is_complete(&self) -> bool {
        self.recording.ending().is_some()
    }

    /// The inputs from a position on, each with the position that it is applied at. Nothing is replayed.
    pub fn inputs(&self, from: Step) -> impl Iterator<Item = Result<(Step, Input), Error>> {
        let mut log = LogReader::new(self.recording.clone(), from.0);
        std::iter::from_fn(move || log.take().in_file(&self.path).transpose()).filter_map(move |entry| match entry {
            Ok(Entry { step, event: Event::Input(input) }) if step >= from.0 => {
                Some(from_cbor(&input, &self.path, "inputs").map(|input| (Step(step), input)))
            }
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        })
    }

    pub(crate) fn check_within(&self, step: Step) -> Result<(), Error> {
        let (first, last) = self.history().into_inner();
        self.history().contains(&step).then_some(()).ok_or(Error::OutOfRange { step, first, last })
    }

    /// The machine in the start state, the epoch in which it held the base layer alone, and its drives.
    pub(crate) fn build(&self) -> Result<(Machine, Epoch, Drives), Error> {
        let refused = |error: retake_machine::Error| self.invalid(error.to_string());
        let (description, images) = (self.description.clone(), self.images.clone());
        let state = self.recording.start_state().in_file(&self.path)?;
        let construct = if state.is_some() { Machine::blank } else { Machine::new };
        let mut machine = construct(description, images).map_err(refused)?;
        let drives = Drives::connect(&mut machine, Some(self));
        let base = match state {
            None => Epoch::START,
            Some(state) => {
                self.lay(Layer::Base, &mut machine)?;
                let base = machine.new_epoch();
                self.lay(Layer::Changed, &mut machine)?;
                machine.restore(&from_cbor(&state, &self.path, "start state")?).map_err(refused)?;
                base
            }
        };
        if machine.position() != *self.history().start() {
            return Err(self.invalid("its start state is not at its first step".into()));
        }
        if !machine.hash().parts.keys().eq(&self.recording.manifest().parts) {
            return Err(self.invalid("its hashes are for other parts than its machine has".into()));
        }
        Ok((machine, base, drives))
    }

    fn lay(&self, layer: Layer, machine: &mut Machine) -> Result<(), Error> {
        for batch in self.recording.pages(layer) {
            for (number, page) in batch.in_file(&self.path)?.iter() {
                machine.restore_page(number as usize, page).map_err(|error| self.invalid(error.to_string()))?;
            }
        }
        Ok(())
    }

    fn invalid(&self, reason: String) -> Error {
        Error::Invalid { path: self.path.clone(), reason }
    }
}

fn host_memory_mib() -> u64 {
    // SAFETY: sysconf has no preconditions.
    let [pages, page_size] = [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    (pages as u64).saturating_mul(page_size as u64) >> 20
}

pub(crate) struct ImageBlobs(pub Arc<BootImages>);

impl Blobs for ImageBlobs {
    /// In the order of `BLOB_NAMES`.
    fn contents(&self) -> Vec<&[u8]> {
        let BootImages { kernel, initrd, command_line, firmware, vga_firmware, device_tree } = &*self.0;
        vec![kernel, initrd, command_line.as_bytes(), firmware, vga_firmware, device_tree]
    }
}

/// The manifest for a new recording of `machine`.
pub(crate) fn manifest(machine: &mut Machine) -> Result<Manifest, Error> {
    let mut id = [0; 16];
    getrandom::fill(&mut id)?;
    let blobs = ImageBlobs(machine.images().clone());
    let info = |(name, data): (&str, &[u8])| BlobInfo { name: name.into(), bytes: data.len() as u64 };
    Ok(Manifest {
        id,
        writer: concat!("retake ", env!("CARGO_PKG_VERSION")).into(),
        created: unix_time().as_secs(),
        machine: to_cbor(machine.description()),
        blobs: BLOB_NAMES.into_iter().zip(blobs.contents()).map(info).collect(),
        parts: machine.hash().parts.into_keys().collect(),
    })
}

pub(crate) fn unix_time() -> std::time::Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The form that the log holds.
pub(crate) fn short_hashes(hash: &StateHash) -> Vec<u32> {
    hash.parts.values().map(|&hash| hash as u32).collect()
}

/// The form that users see.
pub(crate) fn final_hash(hash: &StateHash) -> String {
    format!("{:016x}", hash.combined())
}

/// The name of a file that lies beside a recording: `run.rr.index`.
pub(crate) fn beside(path: &Path, extension: &str) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into()).with_added_extension(extension)
}

pub(crate) fn to_cbor(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("plain data serialises into memory");
    bytes
}

pub(crate) fn from_cbor<T: DeserializeOwned>(bytes: &[u8], path: &Path, what: &str) -> Result<T, Error> {
    ciborium::from_reader(bytes).map_err(|error| {
        let detail = match error {
            ciborium::de::Error::Semantic(_, detail) => detail,
            _ => "malformed CBOR".into(),
        };
        Error::Invalid { path: path.into(), reason: format!("this retake cannot read its {what}: {detail}") }
    })
}
