//! The packet commands of a CD and DVD drive (MMC). A disc has one data track; there is no audio, raw sector or
//! recording.

use serde::{Deserialize, Serialize};

use super::drive::{ABRT, IdeDrive};
use super::identify::REVISION;
use crate::Context;

pub const PACKET_BYTES: usize = 12;
const BLOCK: u64 = 2048;
/// Anything larger is a DVD.
const LARGEST_CD: u32 = 80 * 60 * 75;

const TEST_UNIT_READY: u8 = 0x00;
const REQUEST_SENSE: u8 = 0x03;
const INQUIRY: u8 = 0x12;
const START_STOP_UNIT: u8 = 0x1b;
const PREVENT_ALLOW_MEDIUM_REMOVAL: u8 = 0x1e;
const READ_CAPACITY: u8 = 0x25;
const READ_10: u8 = 0x28;
const SEEK: u8 = 0x2b;
const READ_TOC: u8 = 0x43;
const GET_CONFIGURATION: u8 = 0x46;
const GET_EVENT_STATUS_NOTIFICATION: u8 = 0x4a;
const READ_DISC_INFORMATION: u8 = 0x51;
const MODE_SENSE_10: u8 = 0x5a;
const READ_12: u8 = 0xa8;
const SET_CD_SPEED: u8 = 0xbb;
const MECHANISM_STATUS: u8 = 0xbd;
const READ_CD: u8 = 0xbe;

const CLASS_MEDIA: u8 = 4;
const EVENT_NEW_MEDIA: u8 = 2;
const EVENT_MEDIA_REMOVAL: u8 = 3;
const PROFILE_CD_ROM: u8 = 0x08;
const PROFILE_DVD_ROM: u8 = 0x10;
const PAGE_ERROR_RECOVERY: u8 = 0x01;
const PAGE_AUDIO_CONTROL: u8 = 0x0e;
const PAGE_CAPABILITIES: u8 = 0x2a;
const ALL_PAGES: u8 = 0x3f;
/// ADR 1, and the control bits of a data track.
const DATA_TRACK: u8 = 0x14;
const LEAD_OUT: u8 = 0xaa;

/// A sense key with its additional sense code and qualifier.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Sense(u8, u8, u8);

impl Sense {
    pub const NO_MEDIUM: Sense = Sense(2, 0x3a, 0);
    const INVALID_COMMAND: Sense = Sense(5, 0x20, 0);
    const OUT_OF_RANGE: Sense = Sense(5, 0x21, 0);
    const INVALID_FIELD: Sense = Sense(5, 0x24, 0);
    const REMOVAL_PREVENTED: Sense = Sense(5, 0x53, 2);
    const MEDIUM_CHANGED: Sense = Sense(6, 0x28, 0);
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Cd {
    pub locked: bool,
    pub tray_open: bool,
    sense: Sense,
    unit_attention: bool,
    media_event: u8,
}

enum Answer {
    /// Bytes, and how many of them the host has room for.
    Data(Vec<u8>, u32),
    Blocks {
        first: u32,
        count: u32,
    },
}

const NOTHING: Result<Answer, Sense> = Ok(Answer::Data(Vec::new(), 0));

impl IdeDrive {
    pub(super) fn execute_packet(&mut self, context: &mut dyn Context, packet: [u8; PACKET_BYTES]) {
        let medium = context.disk(self.number).medium();
        let blocks = medium.map(|medium| u32::try_from(medium.bytes().div_ceil(BLOCK)).unwrap_or(u32::MAX));
        match self.cd.as_mut().map_or(Err(Sense::INVALID_COMMAND), |cd| cd.answer(packet, blocks)) {
            Ok(Answer::Data(mut bytes, room)) => {
                bytes.truncate(room as usize);
                self.reply(context, bytes);
            }
            Ok(Answer::Blocks { first, count }) => {
                (self.job.offset, self.job.left) = (u64::from(first) * BLOCK, u64::from(count) * BLOCK);
                self.proceed(context);
            }
            Err(sense) => self.fail_packet(sense),
        }
    }

    pub(super) fn fail_packet(&mut self, sense: Sense) {
        self.cd.iter_mut().for_each(|cd| cd.sense = sense);
        self.job.is_packet = true;
        self.fail(sense.0 << 4 | if sense.0 == Sense::INVALID_COMMAND.0 { ABRT } else { 0 });
    }
}

impl Cd {
    pub fn after_reset(&self) -> Cd {
        Cd { tray_open: self.tray_open, ..Cd::default() }
    }

    pub fn medium_changed(&mut self, is_loaded: bool) {
        (self.tray_open, self.unit_attention) = (false, is_loaded);
        self.media_event = if is_loaded { EVENT_NEW_MEDIA } else { EVENT_MEDIA_REMOVAL };
    }

    /// `on_tray` is the size of the disc, in blocks.
    fn answer(&mut self, packet: [u8; PACKET_BYTES], on_tray: Option<u32>) -> Result<Answer, Sense> {
        let field =
            |at: usize, bytes: usize| packet[at..][..bytes].iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte));
        let disc = on_tray.filter(|_| !self.tray_open).ok_or(Sense::NO_MEDIUM);
        let sense = std::mem::take(&mut self.sense);
        let read = |count: u32| match (field(2, 4), disc?) {
            (first, blocks) if u64::from(first) + u64::from(count) <= blocks.into() => {
                Ok(Answer::Blocks { first, count })
            }
            _ => Err(Sense::OUT_OF_RANGE),
        };
        let data = |bytes: Vec<u8>| Ok(Answer::Data(bytes, field(7, 2)));
        match packet[0] {
            REQUEST_SENSE => {
                let Sense(key, code, qualifier) = sense;
                let bytes = vec![0x70, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, code, qualifier, 0, 0, 0, 0];
                Ok(Answer::Data(bytes, field(4, 1)))
            }
            INQUIRY if packet[1] & 1 != 0 => Err(Sense::INVALID_FIELD),
            INQUIRY => {
                let names = format!("{:8}{:16}{REVISION:4}", "RETAKE", "DVD-ROM");
                Ok(Answer::Data([&[0x05, 0x80, 0, 0x21, 31, 0, 0, 0], names.as_bytes()].concat(), field(3, 2)))
            }
            GET_CONFIGURATION => data(configuration(disc.ok(), field(2, 2), packet[1] & 3 == 2)),
            GET_EVENT_STATUS_NOTIFICATION if packet[1] & 1 == 0 => Err(Sense::INVALID_FIELD),
            GET_EVENT_STATUS_NOTIFICATION => data(self.event_status(packet[4], disc.is_ok())),
            _ if std::mem::take(&mut self.unit_attention) => Err(Sense::MEDIUM_CHANGED),
            TEST_UNIT_READY => disc.and(NOTHING),
            SEEK => read(0),
            SET_CD_SPEED => NOTHING,
            START_STOP_UNIT => self.move_tray(packet[4], on_tray.is_some()),
            PREVENT_ALLOW_MEDIUM_REMOVAL => {
                self.locked = packet[4] & 1 != 0;
                NOTHING
            }
            READ_CAPACITY => {
                let bytes = [disc?.saturating_sub(1), BLOCK as u32].map(u32::to_be_bytes).concat();
                Ok(Answer::Data(bytes, u32::MAX))
            }
            READ_10 => read(field(7, 2)),
            READ_12 => read(field(6, 4)),
            // Only the user data of a sector can be selected.
            READ_CD => match packet[9] & 0xf8 {
                0 => read(0),
                0x10 => read(field(6, 3)),
                _ => Err(Sense::INVALID_FIELD),
            },
            READ_TOC => data(table_of_contents(packet, disc?)?),
            READ_DISC_INFORMATION => {
                // Complete, with one session of one track, and free for any use.
                let mut bytes = vec![0x0e, 1, 1, 1, 1, 0x20];
                bytes.resize(32, 0);
                disc.and(data(with_length(&bytes)))
            }
            MODE_SENSE_10 => data(self.mode_pages(packet[2] & ALL_PAGES, disc.is_ok())?),
            MECHANISM_STATUS => Ok(Answer::Data(vec![0, u8::from(self.tray_open) << 4, 0, 0, 0, 0, 0, 0], field(8, 2))),
            _ => Err(Sense::INVALID_COMMAND),
        }
    }

    fn move_tray(&mut self, flags: u8, has_disc: bool) -> Result<Answer, Sense> {
        const EJECT: u8 = 2;
        const LOAD: u8 = 3;
        match flags & 0xf3 {
            EJECT if self.locked => return Err(Sense::REMOVAL_PREVENTED),
            EJECT => self.tray_open = true,
            LOAD if self.tray_open => self.medium_changed(has_disc),
            _ => {}
        }
        NOTHING
    }

    fn event_status(&mut self, classes: u8, has_disc: bool) -> Vec<u8> {
        const NO_EVENT_AVAILABLE: u8 = 0x80;
        let supported = 1 << CLASS_MEDIA;
        if classes & supported == 0 {
            return with_length(&[NO_EVENT_AVAILABLE, supported]);
        }
        let status = u8::from(has_disc) << 1 | u8::from(self.tray_open);
        with_length(&[CLASS_MEDIA, supported, std::mem::take(&mut self.media_event), status, 0, 0])
    }

    fn mode_pages(&self, wanted: u8, has_disc: bool) -> Result<Vec<u8>, Sense> {
        // A tray that ejects and locks, in a drive that reads DVDs and several sessions at 48 times the speed of audio.
        let mechanism = 0x29 | u8::from(self.locked) << 1;
        let [fast, slow] = (48u16 * 176).to_be_bytes();
        let pages: [&[u8]; 3] = [
            &[PAGE_ERROR_RECOVERY, 6, 0, 5, 0, 0, 0, 0],
            &[PAGE_AUDIO_CONTROL, 14, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            &[PAGE_CAPABILITIES, 18, 0x0b, 0, 0x40, 0, mechanism, 0, fast, slow, 0, 0, 2, 0, fast, slow, 0, 0, 0, 0],
        ];
        let chosen: Vec<_> = pages.into_iter().filter(|page| wanted == ALL_PAGES || wanted == page[0]).collect();
        let medium_type = if has_disc { 0x01 } else { 0x70 | u8::from(self.tray_open) };
        if chosen.is_empty() {
            return Err(Sense::INVALID_FIELD);
        }
        Ok(with_length(&[&[medium_type, 0, 0, 0, 0, 0][..], &chosen.concat()].concat()))
    }
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// The features from `first` on, or that one alone.
fn configuration(disc: Option<u32>, first: u32, alone: bool) -> Vec<u8> {
    let profile = disc.map_or(0, |blocks| if blocks > LARGEST_CD { PROFILE_DVD_ROM } else { PROFILE_CD_ROM });
    let listed = |number: u8| [0, number, u8::from(number == profile), 0];
    // The profile list, the core feature with an ATAPI interface, and a removable medium on a tray.
    let features: [&[u8]; 3] = [
        &[[0, 0, 3, 8], listed(PROFILE_DVD_ROM), listed(PROFILE_CD_ROM)].concat(),
        &[0, 1, 3, 4, 0, 0, 0, 2],
        &[0, 3, 3, 4, 0x29, 0, 0, 0],
    ];
    let is_wanted = |feature: &&[u8]| u32::from(feature[1]) == first || u32::from(feature[1]) > first && !alone;
    let body = features.into_iter().filter(is_wanted).collect::<Vec<_>>().concat();
    [&(body.len() as u32 + 4).to_be_bytes()[..], &[0, 0, 0, profile], &body].concat()
}

fn table_of_contents(packet: [u8; PACKET_BYTES], blocks: u32) -> Result<Vec<u8>, Sense> {
    let msf = |block: u32| {
        let frame = block.saturating_add(150);
        [0, (frame / (75 * 60)).min(255) as u8, (frame / 75 % 60) as u8, (frame % 75) as u8]
    };
    let address = |block: u32| if packet[1] & 2 != 0 { msf(block) } else { block.to_be_bytes() };
    let track = |number: u8, block: u32| [[0, DATA_TRACK, number, 0], address(block)].concat();
    let point = |point: u8, place: [u8; 4]| [&[1, DATA_TRACK, 0, point, 0, 0, 0][..], &place].concat();
    // Older drivers put the format in the control byte.
    let format = Some(packet[2] & 0x0f).filter(|&format| format != 0).unwrap_or(packet[9] >> 6);
    let entries = match (format, packet[6]) {
        (0, 0 | 1) => vec![track(1, 0), track(LEAD_OUT, blocks)],
        (0, LEAD_OUT) => vec![track(LEAD_OUT, blocks)],
        (1, _) => vec![track(1, 0)],
        (2, _) => {
            vec![point(0xa0, [0, 1, 0, 0]), point(0xa1, [0, 1, 0, 0]), point(0xa2, msf(blocks)), point(1, msf(0))]
        }
        _ => return Err(Sense::INVALID_FIELD),
    };
    Ok(with_length(&[&[1, 1][..], &entries.concat()].concat()))
}
