//! Clients of the gdb server, QMP and the monitor, on a live machine or a replay. They meet at a Unix socket.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use retake_control::{Control, Manners, Protocol};
use retake_host::{Address, Socket};

use crate::Random;
use crate::files::samples::{self, Sample};
use crate::mutate::{self, fill};

/// A request that is not answered by then is followed by the next all the same.
const PATIENCE: Duration = Duration::from_millis(20);
/// The puppets' code, their data, a device, and a step within the samples.
const ADDRESSES: [u64; 7] = [0x10_0200, 0x10_0214, 0x4020_0040, 0x30_0000, 0x4030_0000, 0xfee0_0000, 2000];

#[rustfmt::skip]
const PACKETS: &[&str] = &[
    "?", "g", "G@", "p@", "P@=‹@|0000000000000000|ffffffffffffffff|01000000|ffffffff›", "m@,@", "M@,‹2|@›:abcd", "X@,‹3|@›:a}]c",
    "‹Z|Z|z›‹0|1|2|3|4|@›,@,@", "Z‹0|1›,‹100200|100214|40200040|40200048›,1;X", "‹c|s|s|bs|bs|bc|C@|S@›", "H‹g|c›‹@|1|-1›", "T@",
    "vCont‹?|;c|;s:@;c|;S@:1|;C@|;r@,@›", "qSupported:swbreak+", "qXfer:‹features:read:target.xml|auxv:read:›:@,@",
    "q‹C|fThreadInfo|sThreadInfo|Attached|ThreadExtraInfo,@|qemu.sstep›", "Qqemu.‹sstep=@|PhyMemMode:@›", "qRcmd,", "QStartNoAckMode",
];

#[rustfmt::skip]
const LINES: &[&str] = &[
    "help ‹|info|x|info mice›", "info ‹status|registers|cpus|block|snapshots|replay|hash|mice|vnc|version|›", "‹stop|cont|cpu #›",
    "system_‹reset|powerdown›", "‹print|p/x|p/c|p/d› ‹#|$pc|-$sp|'a'›‹+|*|/|%|<<|&›(0x@ ‹-|>>|^› ~#)",
    "‹x|xp›/‹#|›‹x|d|u|o|c|i›‹b|h|w|g|› ‹0x@|$pc›", "gva2gpa 0x@", "sendkey ‹a|ctrl-alt-f1|0x@|shift-› 1",
    "mouse_move # -# ‹#|›", "mouse_button #", "set_password vnc #", "‹savevm|loadvm|delvm› ‹a|bookmark|\"a b\"|#›",
    "eject ‹-f|› drive‹0|2|3›", "end_record", "replay_‹break #|seek #|delete_break›",
];

/// These name files, so they never get a slash: all that they touch stays in the case's folder.
#[rustfmt::skip]
const LINES_WITH_FILES: &[&str] = &[
    "‹memsave|pmemsave› 0x@ # dump", "screendump ‹dump|run.rr› ‹|-f png|-f ppm›", "begin_record new.rr",
    "change ‹drive2|drive3|vnc› ‹dump|run.rr|password› ‹|raw|qcow2› ‹|read-only›",
];

#[rustfmt::skip]
const REQUESTS: &[(&str, &str)] = &[
    ("‹cont|stop|system_reset|system_powerdown|replay-delete-break|retake-position|retake-end-record|retake-auto-record-cancel›", ""),
    ("query-‹block|commands|cpus-fast|mice|replay|status|version|vnc|retake-auto-record›", ""),
    ("replay-‹break|seek›", r##""icount": #"##),
    ("retake-seek", r##""step": #"##),
    ("retake-step", r##""count": ‹-|›#"##),
    ("retake-registers", r##""cpu-index": ‹0|#›"##),
    ("retake-read", r##""address": "0x@", "size": #, "physical": ‹true|false›"##),
    ("retake-search", r##""address": "0x@", "size": ‹4096|1000000›, "bytes": "‹00|ff|@›", "limit": #, "physical": ‹true|false›"##),
    ("retake-find-access", r##""address": "0x@", "size": #, "backwards": ‹true|false›, "physical": ‹true|false›"##),
    ("retake-disassemble", r##""address": "0x@", "count": #"##),
    ("retake-console", r##""port": ‹0|#›, "offset": #, "size": #"##),
    ("retake-symbol", r##"‹"name": "panic"|"address": "0x@"›"##),
    ("retake-auto-record", r##""file": "auto.rr", "binary-name": "it", "timeout-start": #, "timeout-record": #‹|e9|.5›"##),
    ("retake-‹begin-record|save-state|load-state›", r##""file": "‹state|dump|run.rr›""##),
    ("retake-insert-files", r##""files": [{"name": "‹a|#›", "path": "‹dump|run.rr›"}]"##),
    ("‹memsave|pmemsave›", r##""val": #, "size": #, "filename": "dump""##),
    ("screendump", r##""filename": "dump", "format": "‹png|ppm›""##),
    ("eject", r##""device": "drive‹0|2|3›", "force": true"##),
    ("blockdev-change-medium", r##""device": "drive‹2|3›", "filename": "‹dump|run.rr›", "format": "‹raw|qcow2›""##),
    ("human-monitor-command", r##""command-line": "‹info registers|p #|savevm a|loadvm a›", "cpu-index": ‹0|#›"##),
    ("set_password", r##""protocol": "vnc", "password": "#""##),
    ("send-key", r##""keys": [{"type": "qcode", "data": "a"}, {"type": "number", "data": #}], "hold-time": 1"##),
    ("input-send-event", r##""events": [{"type": "‹rel|abs›", "data": {"axis": "x", "value": ‹-|›#}},
        {"type": "btn", "data": {"button": "‹left|wheel-up›", "down": true}},
        {"type": "key", "data": {"key": {"type": "number", "data": #}, "down": false}}]"##),
];

/// Sends each request, and waits a little for `prompt`. Gives all that the server has said.
fn converse(protocol: Protocol, prompt: &'static str, requests: Vec<Vec<u8>>, random: &mut Random) -> String {
    let sample = Sample::any(random);
    let mut session =
        if random.one_in(2) { samples::live(&sample.description) } else { samples::replay(&sample.recordings[0]) };
    let manners = Manners { name: "retake", tell: |_| (), resume_on_detach: false, focus: None };
    let (mut control, listener) = (Control::new(session.handle(), manners), UnixListener::bind("socket").unwrap());
    control
        .serve_socket(protocol, &Socket { address: Address::Unix("socket".into()), server: false, wait: false })
        .unwrap();
    let ((mut stream, _), handle) = (listener.accept().unwrap(), session.handle());
    let client = std::thread::spawn(move || {
        let mut heard = Vec::new();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        for request in requests {
            if stream.write_all(&request).is_ok()
                && !listen(&mut stream, prompt, &mut heard)
                && protocol == Protocol::Gdb
            {
                let _ = stream.write_all(b"\x03");
            }
        }
        let _ = stream.shutdown(Shutdown::Write).and(stream.set_read_timeout(None));
        let _ = stream.read_to_end(&mut heard);
        handle.quit();
        String::from_utf8_lossy(&heard).into_owned()
    });
    // A disk may fail the session, as one that is ejected in mid-transfer does.
    let _ = session.run();
    drop(session);
    client.join().unwrap()
}

fn listen(stream: &mut UnixStream, prompt: &str, heard: &mut Vec<u8>) -> bool {
    let mut buffer = [0; 1 << 16];
    while let Ok(count @ 1..) = stream.read(&mut buffer) {
        heard.extend(&buffer[..count]);
        if memchr::memmem::find(&buffer[..count], prompt.as_bytes()).is_some() {
            return true;
        }
    }
    false
}

fn sentence(templates: &[&str], random: &mut Random) -> String {
    let mut text = fill(random.pick(templates), &ADDRESSES, random);
    if random.one_in(4) {
        mutate::few(random, |random| mutate::text(&mut text, random));
    }
    text
}

fn without_slashes(mut request: Vec<u8>) -> Vec<u8> {
    request.retain(|byte| !b"/\\".contains(byte));
    request
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// An agent expression that pushes enough for its operators.
fn condition(random: &mut Random) -> Vec<u8> {
    let mut operation = |_| match random.below(8) {
        0..3 => [&[0x25][..], &random.number().to_be_bytes()].concat(),
        3 => vec![random.pick(&[0x26, 0x26, 0x20, 0x21]), 0, random.size(80) as u8],
        4 => vec![random.pick(&[0x16, 0x2a, 0x32]), random.size(256) as u8],
        _ => vec![random.below(0x34) as u8],
    };
    [vec![0x22, 1, 0x28, 0x28], (0..6).flat_map(&mut operation).collect(), vec![0x27]].concat()
}

pub fn gdb(random: &mut Random) -> bool {
    let packet = |_| {
        let mut body = sentence(PACKETS, random);
        if body.ends_with(";X") {
            let code = condition(random);
            body += &format!("{:x},{}", code.len(), hex(&code));
        } else if body == "qRcmd," {
            body += &hex(sentence(LINES, random).as_bytes());
        }
        let mut frame = format!("${body}#{:02x}", body.bytes().fold(0, u8::wrapping_add)).into_bytes();
        if random.one_in(30) {
            mutate::bytes(&mut frame, random);
        }
        frame
    };
    let packets = (0..60).map(packet).collect();
    converse(Protocol::Gdb, "#", packets, random).contains("$T05")
}

pub fn qmp(random: &mut Random) -> bool {
    let request = |_| {
        let (name, arguments) = random.pick(REQUESTS);
        let text = fill(&format!(r#"{{"execute": "{name}", "arguments": {{{arguments}}}}}"#), &ADDRESSES, random);
        let mut request = text.into_bytes();
        match random.below(12) {
            0 => mutate::bytes(&mut request, random),
            1..4 => {
                let mut value = serde_json::from_slice(&request).unwrap();
                mutate::value(&mut value, random);
                request = serde_json::to_vec(&value).unwrap();
            }
            _ => {}
        }
        without_slashes([&request, &b"\n"[..]].concat())
    };
    let requests = [br#"{"execute": "qmp_capabilities"}"#.to_vec()].into_iter().chain((0..40).map(request)).collect();
    converse(Protocol::Qmp, "\n", requests, random).matches("\"return\"").count() > 5
}

pub fn monitor(random: &mut Random) -> bool {
    const KEYS: &[&str] =
        &["\t", "\x7f", "\x01", "\x05", "\x0b", "\x15", "\x17", "\x1b", "\x1b[A", "\x1b[B", "\x1b[D", "\x1b[3~", "é"];
    // Editing can turn any line into one that names a file.
    let is_edited = random.one_in(3);
    let line = |_| {
        let names_files = random.one_in(6);
        let mut line = sentence(if names_files { LINES_WITH_FILES } else { LINES }, random).into_bytes();
        for _ in 0..if is_edited { random.size(12) } else { 0 } {
            let at = random.index(line.len() + 1);
            line.splice(at..at, random.pick(KEYS).bytes());
        }
        line.push(b'\r');
        if names_files || is_edited { without_slashes(line) } else { line }
    };
    let lines = (0..40).map(line).collect();
    converse(Protocol::Monitor, "(retake) ", lines, random).matches("Error").count() < 36
}
