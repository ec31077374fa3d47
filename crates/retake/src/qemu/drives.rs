//! `-drive`, its short forms, and the drives of `-device`.

use std::path::PathBuf;

use retake_host::disk::{DiskSpec, Format, Writes};
use retake_host::{OptionError, OptionList};
use retake_machine::{Attachment, Board, DriveDescription};

use super::options::{Outcome, expect, refuse};
use crate::disks::Request;
use crate::report::Usage;

const IDE_PLACES: u8 = 4;
const FLOPPY_PLACES: u8 = 2;
const USUAL_CD_PLACE: u8 = 2;
const MAX_SERIAL_BYTES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    IdeDisk,
    IdeCd,
    Floppy,
    Virtio,
    VirtioMmio,
}

/// What one `-drive` says of its image.
#[derive(Clone, Default)]
struct Node {
    id: Option<String>,
    file: Option<PathBuf>,
    format: Option<Format>,
    snapshot: Option<bool>,
    read_only: bool,
    ignore_flushes: bool,
    /// The drive that a `blkreplay` stands for.
    above: Option<String>,
}

/// A drive that the guest sees.
struct Unit {
    kind: Kind,
    place: Option<u8>,
    node: Node,
    /// That of a `-device`.
    id: Option<String>,
    serial: String,
    boot_index: Option<u32>,
}

#[derive(Default)]
pub struct DriveOptions {
    pub board: Board,
    units: Vec<Unit>,
    /// Those with `if=none`.
    nodes: Vec<Node>,
    pub snapshot: bool,
}

fn number<T: std::str::FromStr>(list: &mut OptionList, key: &str) -> Result<Option<T>, OptionError> {
    list.take(key).map(|text| text.parse().map_err(|_| OptionError(format!("{key} cannot be {text:?}")))).transpose()
}

fn ide_place(bus: Option<u8>, unit: Option<u8>) -> Result<Option<u8>, OptionError> {
    match (bus, unit) {
        (None, None) => Ok(None),
        (None | Some(0..2), None | Some(0..2)) => Ok(Some(bus.unwrap_or(0) * 2 + unit.unwrap_or(0))),
        _ => Err(OptionError("bus and unit are each 0 or 1".into())),
    }
}

impl DriveOptions {
    /// `-hda` and the like. On the virt board they are virtio disks.
    pub fn short(&mut self, kind: Kind, place: u8, file: PathBuf) {
        let node = Node { file: Some(file), read_only: kind == Kind::IdeCd, ..Node::default() };
        let is_virtio = self.board == Board::Virt && kind != Kind::Floppy;
        self.add(if is_virtio { Kind::Virtio } else { kind }, Some(place), node);
    }

    fn add(&mut self, kind: Kind, place: Option<u8>, node: Node) -> &mut Unit {
        self.units.push_mut(Unit { kind, place, node, id: None, serial: String::new(), boot_index: None })
    }

    pub fn drive(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, None);
        let node = Node::parse(&mut list)?;
        if node.id.is_some()
            && self.nodes.iter().chain(self.units.iter().map(|unit| &unit.node)).any(|other| other.id == node.id)
        {
            return refuse("another drive has this id");
        }
        let is_cd = match list.take("media").as_deref() {
            None | Some("disk") => false,
            Some("cdrom") => true,
            Some(_) => return refuse("media is disk or cdrom"),
        };
        let node = Node { read_only: node.read_only || is_cd, ..node };
        let kind = match list.take("if").as_deref() {
            Some("none") => {
                self.nodes.push(node);
                return list.finish();
            }
            None if self.board == Board::Virt => Kind::Virtio,
            None | Some("ide") if is_cd => Kind::IdeCd,
            None | Some("ide") => Kind::IdeDisk,
            Some("floppy") => Kind::Floppy,
            Some("virtio") => Kind::Virtio,
            Some(_) => return refuse("if is ide, virtio, floppy or none"),
        };
        let place = match number(&mut list, "index")? {
            None => ide_place(number(&mut list, "bus")?, number(&mut list, "unit")?)?,
            index => index,
        };
        self.add(kind, place, node);
        list.finish()
    }

    /// Tells whether `name` is that of a drive.
    pub fn device(&mut self, name: &str, list: &mut OptionList) -> Result<bool, OptionError> {
        let kind = match name {
            "ide-hd" => Kind::IdeDisk,
            "ide-cd" => Kind::IdeCd,
            "virtio-blk-pci" | "virtio-blk" => Kind::Virtio,
            "virtio-blk-device" => Kind::VirtioMmio,
            _ => return Ok(false),
        };
        let mut place = None;
        if matches!(kind, Kind::IdeDisk | Kind::IdeCd) {
            let bus = list
                .take("bus")
                .map(|bus| ["ide.0", "ide.1"].iter().position(|&name| name == bus).map_or(u8::MAX, |bus| bus as u8));
            let unit = number(list, "unit")?;
            let first = ide_place(bus, unit)?;
            // With a bus alone, it is the slave if there is a master already.
            let is_taken = self
                .units
                .iter()
                .any(|other| matches!(other.kind, Kind::IdeDisk | Kind::IdeCd) && other.place == first);
            place = first.map(|first| first + u8::from(unit.is_none() && is_taken));
        }
        let unit = self.add(kind, place, Node { above: list.take("drive"), ..Node::default() });
        (unit.id, unit.serial) = (list.take("id"), list.take("serial").unwrap_or_default());
        unit.boot_index = number(list, "bootindex")?;
        if unit.serial.len() > MAX_SERIAL_BYTES || !unit.serial.is_ascii() {
            refuse("a serial number has at most 20 ASCII characters")?;
        }
        Ok(true)
    }

    /// Whether drives are named, and `resolved` has others than the recording. Their images are not looked at.
    pub fn contradicts(&self, resolved: &[Request], recorded: &[DriveDescription]) -> bool {
        let asked = resolved.iter().map(|drive| drive.description.attachment);
        !self.units.is_empty() && !asked.eq(recorded.iter().map(|drive| drive.attachment))
    }

    /// The machine's drives, and the first image that is attached to nothing. `writes` is the default.
    pub fn resolve(
        &self,
        writes: Writes,
        is_recorded: bool,
        usual_cd: bool,
    ) -> Result<(Vec<Request>, Option<PathBuf>), Usage> {
        let (mut unclaimed, mut requests) = (self.nodes.clone(), Vec::new());
        let mut units: Vec<_> = self.units.iter().collect();
        // Those that ask for a place get it before the others take what is left.
        units.sort_by_key(|unit| unit.place.is_none());
        for unit in units {
            let (node, id) = unit.node.follow(&mut unclaimed)?;
            let writes = match node.snapshot {
                _ if node.read_only => Writes::Refused,
                Some(false) if !is_recorded => Writes::Lasting,
                Some(true) => Writes::Temporary,
                _ => writes,
            };
            let spec = |path| DiskSpec {
                format: node.format,
                ignore_flushes: node.ignore_flushes,
                ..DiskSpec::new(path, writes)
            };
            let virtio_disks = requests.iter().filter(|other: &&Request| {
                matches!(other.description.attachment, Attachment::Virtio | Attachment::VirtioMmio)
            });
            let mut request = Request::new(
                attach(unit.kind, unit.place, &requests)?,
                virtio_disks.count(),
                node.file.clone().map(spec),
            );
            let DriveDescription { name, device_id, serial, boot_index, .. } = &mut request.description;
            (*device_id, *serial, *boot_index) = (unit.id.clone(), unit.serial.clone(), unit.boot_index);
            if let Some(id) = id.or(unit.id.clone()) {
                *name = id;
            }
            requests.push(request);
        }
        if usual_cd && self.units.iter().all(|unit| unit.kind != Kind::IdeCd) {
            requests.extend(attach(Kind::IdeCd, None, &requests).map(|attachment| Request::new(attachment, 0, None)));
        }
        unclaimed.iter().try_for_each(|node| node.follow(&mut self.nodes.clone()).map(drop))?;
        Ok((requests, unclaimed.into_iter().find_map(|node| node.file)))
    }
}

/// The place that is asked for, or else the first that is free.
fn attach(kind: Kind, place: Option<u8>, others: &[Request]) -> Result<Attachment, Usage> {
    let (at, places, usual): (fn(u8) -> Attachment, _, _) = match kind {
        Kind::IdeDisk => (Attachment::IdeDisk, IDE_PLACES, 0),
        Kind::IdeCd => (Attachment::IdeCd, IDE_PLACES, USUAL_CD_PLACE),
        Kind::Floppy => (Attachment::Floppy, FLOPPY_PLACES, 0),
        Kind::Virtio => return Ok(Attachment::Virtio),
        Kind::VirtioMmio => return Ok(Attachment::VirtioMmio),
    };
    let is_free = |place: u8| {
        let rivals =
            if kind == Kind::Floppy { [at(place); 2] } else { [Attachment::IdeDisk(place), Attachment::IdeCd(place)] };
        place < places && others.iter().all(|other| !rivals.contains(&other.description.attachment))
    };
    let bus = if kind == Kind::Floppy { "floppy" } else { "IDE" };
    match place {
        Some(place) if is_free(place) => Ok(at(place)),
        Some(place) if place < places => Err(Usage(format!("two {bus} drives have the index {place}"))),
        _ => {
            let free = (usual..places).chain(0..usual).find(|&free| place.is_none() && is_free(free));
            free.map(at).ok_or_else(|| Usage(format!("a PC has {places} {bus} drives, with indices from 0")))
        }
    }
}

impl Node {
    fn parse(list: &mut OptionList) -> Result<Node, OptionError> {
        let mut node = Node {
            id: list.take("id"),
            file: list.take("file").filter(|file| !file.is_empty()).map(retake_host::path_of),
            snapshot: list.switch("snapshot")?,
            read_only: list.switch("readonly")?.or(list.switch("read-only")?) == Some(true),
            ..Node::default()
        };
        match list.take("format").or_else(|| list.take("driver")).as_deref() {
            Some("blkreplay") => {
                node.above = Some(list.take("image").ok_or_else(|| OptionError("blkreplay needs image=ID".into()))?);
                // A recording holds all that QEMU would keep there.
                list.take("overlay");
            }
            Some(name) => {
                let refusal =
                    |name: String| OptionError(Format::refusal(&name, &node.file.clone().unwrap_or_default()));
                node.format = Some(name.parse().map_err(refusal)?);
            }
            None => {}
        }
        node.ignore_flushes = match list.take("cache").as_deref() {
            None | Some("writeback" | "none") => false,
            Some("unsafe") => true,
            Some(_) => return Err(OptionError("cache is writeback, none or unsafe".into())),
        };
        expect(list, "aio", &["threads"])?;
        expect(list, "discard", &["ignore", "off"])?;
        expect(list, "werror", &["stop"])?;
        expect(list, "rerror", &["stop"])?;
        Ok(node)
    }

    /// Claims the drives that this one stands for, down to the one with the image. Also gives the first id on the way.
    fn follow(&self, unclaimed: &mut Vec<Node>) -> Result<(Node, Option<String>), Usage> {
        let (mut node, mut id) = (self.clone(), self.id.clone());
        while let Some(name) = node.above.take() {
            let found = unclaimed.iter().position(|below| below.id.as_ref() == Some(&name));
            let below = unclaimed
                .remove(found.ok_or_else(|| Usage(format!("there is no free -drive with if=none,id={name}")))?);
            node = Node {
                snapshot: node.snapshot.or(below.snapshot),
                read_only: node.read_only || below.read_only,
                ..below
            };
            id.get_or_insert(name);
        }
        Ok((node, id))
    }
}
