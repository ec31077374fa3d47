//! How the tablet describes itself.

pub const REPORT_SIZE: usize = 6;
pub const REPORT_ENDPOINT: u8 = 1;

const DEVICE: u8 = 1;
const CONFIGURATION: u8 = 2;
const STRING: u8 = 3;
const INTERFACE: u8 = 4;
const ENDPOINT: u8 = 5;
const HID: u8 = 0x21;
const REPORT: u8 = 0x22;

const STRINGS: [&str; 2] = ["retake", "retake USB Tablet"];
const US_ENGLISH: u16 = 0x0409;

#[rustfmt::skip]
const REPORT_ITEMS: &[u8] = &[
    0x05, 0x01, 0x09, 0x02, 0xa1, 0x01, // An application collection: a mouse of the generic desktop page.
    0x09, 0x01, 0xa1, 0x00,             // A physical collection: its pointer.
    0x05, 0x09, 0x19, 0x01, 0x29, 0x05, // Buttons 1 to 5,
    0x15, 0x00, 0x25, 0x01,             // each 0 or 1,
    0x75, 0x01, 0x95, 0x05, 0x81, 0x02, // in five bits.
    0x95, 0x03, 0x81, 0x01,             // Three bits of padding.
    0x05, 0x01, 0x09, 0x30, 0x09, 0x31, // X and Y,
    0x26, 0xff, 0x7f,                   // from 0 to 32767,
    0x75, 0x10, 0x95, 0x02, 0x81, 0x02, // absolute, in 16 bits each.
    0x09, 0x38, 0x15, 0x81, 0x25, 0x7f, // The wheel, from -127 to 127,
    0x75, 0x08, 0x95, 0x01, 0x81, 0x06, // relative, in a byte.
    0xc0, 0xc0,
];

fn descriptor(kind: u8, fields: &[u8]) -> Vec<u8> {
    [&[fields.len() as u8 + 2, kind], fields].concat()
}

fn hid() -> Vec<u8> {
    // Version 1.11, no country, and one report descriptor.
    descriptor(HID, &[0x11, 0x01, 0, 1, REPORT, REPORT_ITEMS.len() as u8, 0])
}

fn configuration() -> Vec<u8> {
    const HEADER_LENGTH: u8 = 9;
    const HID_CLASS: u8 = 3;
    const IN: u8 = 0x80;
    const INTERRUPT: u8 = 3;
    const POLL_MILLISECONDS: u8 = 8;
    const BUS_POWERED_WITH_WAKEUP: u8 = 0xa0;
    let interface = descriptor(INTERFACE, &[0, 0, 1, HID_CLASS, 0, 0, 0]);
    let endpoint = descriptor(ENDPOINT, &[IN | REPORT_ENDPOINT, INTERRUPT, 8, 0, POLL_MILLISECONDS]);
    let parts = [interface, hid(), endpoint].concat();
    // One interface, configuration number 1, no name, 100 mA.
    let header = [HEADER_LENGTH + parts.len() as u8, 0, 1, 1, 0, BUS_POWERED_WITH_WAKEUP, 50];
    [descriptor(CONFIGURATION, &header), parts].concat()
}

pub fn find(kind: u8, index: u8) -> Option<Vec<u8>> {
    Some(match (kind, index) {
        // USB 1.1, packets of 64 bytes, and the vendor and product (0627:0001) by which guests know a virtual tablet.
        (DEVICE, 0) => descriptor(DEVICE, &[0x10, 0x01, 0, 0, 0, 64, 0x27, 0x06, 0x01, 0x00, 0, 1, 1, 2, 0, 1]),
        (CONFIGURATION, 0) => configuration(),
        (STRING, 0) => descriptor(STRING, &US_ENGLISH.to_le_bytes()),
        (STRING, _) => {
            let text = STRINGS.get(usize::from(index) - 1)?;
            descriptor(STRING, &text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        }
        (HID, 0) => hid(),
        (REPORT, 0) => REPORT_ITEMS.to_vec(),
        _ => return None,
    })
}
