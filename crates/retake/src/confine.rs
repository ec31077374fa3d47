//! What each command keeps when it confines itself. docs/security.md gives the same as a table.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Once;

use retake_host::confine::Needs;
use retake_host::network::Netdev;
use retake_host::{Address, Backend};
use retake_timeline::{Mode, Session};

use crate::launch::{Destination, Launch};
use crate::places;
use crate::report::tell;

/// A monitor's client may read in these, but not write.
const SYSTEM: [&str; 14] = [
    "/bin", "/boot", "/etc", "/lib", "/lib32", "/lib64", "/libx32", "/nix", "/opt", "/run", "/sbin", "/snap", "/usr",
    "/var",
];
const KERNEL: [&str; 3] = ["/dev", "/proc", "/sys"];
/// The places within those that are there for users' files.
const FOR_USERS: [&str; 3] = ["/dev/shm", "/run/media", "/var/tmp"];
const DISC_DRIVES: [&str; 2] = ["/dev/cdrom", "/dev/sr0"];
const NAME_SERVICE: [&str; 4] = ["/etc/hosts", "/etc/host.conf", "/etc/nsswitch.conf", "/etc/resolv.conf"];

/// Who can name a file while the machine runs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Monitor {
    Nobody,
    /// It is there without having been asked for: behind Ctrl-a c, or in gdb.
    Implied,
    Served,
}

/// For a command that only replays a recording, and perhaps writes `output`.
pub fn reader(recording: &Path, output: Option<&Path>) {
    let mut needs = with_monitor(Monitor::Nobody);
    needs.write.extend(output.map(room_for));
    replay(&mut needs, recording);
    enter(&needs);
}

/// The same, if the output is a recording, which becomes the latest.
pub fn cutter(recording: &Path, output: &Path) {
    let mut needs = with_monitor(Monitor::Nobody);
    needs.write.extend(places::created_data().into_iter().chain([room_for(output)]));
    replay(&mut needs, recording);
    enter(&needs);
}

/// For `retake debug`, which replays before it opens `end`.
pub fn debugger(recording: &Path, end: &Backend) {
    let mut needs = with_monitor(Monitor::Implied);
    replay(&mut needs, recording);
    to_open(&mut needs, end);
    enter(&needs);
}

/// For `retake branch`, which replays before it opens the host ends of `launch` and goes live on `images`.
pub fn before_branch(session: &Session, launch: &Launch, images: &[PathBuf]) {
    let mut needs = running(session, launch);
    live(&mut needs, session, launch);
    needs.write.extend(images.iter().filter(|image| image.is_file()).map(|image| room_for(image)));
    launch.servers.ends.iter().for_each(|(_, end)| to_open(&mut needs, end));
    to_listen(&mut needs, launch.display.address());
    enter(&needs);
}

/// For a machine whose host ends are all open.
pub fn machine(session: &Session, launch: &Launch) {
    let mut needs = running(session, launch);
    if session.mode() != Mode::Replaying {
        live(&mut needs, session, launch);
    }
    enter(&needs);
}

fn enter(needs: &Needs) {
    static WARNED: Once = Once::new();
    if std::env::var_os("RETAKE_CONFINE").is_none_or(|value| !value.to_str().is_some_and(is_off))
        && let Err(error) = retake_host::confine::confine(needs)
    {
        WARNED.call_once(|| tell(&format!("warning: this process cannot confine itself fully: {error}")));
    }
}

fn is_off(value: &str) -> bool {
    value == "0" || retake_host::switch(value) == Some(false)
}

fn running(session: &Session, launch: &Launch) -> Needs {
    let has_console = launch.serial.iter().any(|end| matches!(end, Backend::Stdio { .. }));
    let has_keys = launch.console.escapes && (launch.console.input || std::io::stdin().is_terminal());
    let mut needs = with_monitor(if !launch.servers.ends.is_empty() {
        Monitor::Served
    } else if has_console && has_keys && launch.servers.on_console {
        Monitor::Implied
    } else {
        Monitor::Nobody
    });
    session.file().into_iter().for_each(|recording| replay(&mut needs, recording));
    needs.write.extend(launch.outputs.iter().map(|output| room_for(output)));
    needs.tidy.extend(launch.pid_file.iter().map(|file| folder_of(file)));
    for (_, end) in &launch.servers.ends {
        if let Backend::Socket(socket) = end {
            needs.tidy.extend(socket_folder(&socket.address));
        }
    }
    needs
}

/// A recording's index and its snapshots' names are beside it.
fn replay(needs: &mut Needs, recording: &Path) {
    if recording.is_file() { needs.write.push(room_for(recording)) } else { needs.read.push(recording.into()) }
}

fn live(needs: &mut Needs, session: &Session, launch: &Launch) {
    needs.write.extend(places::created_data());
    if let Some(Destination::File(recording)) = &launch.record {
        needs.write.push(room_for(recording));
    }
    needs.connect = launch.peripherals.networks.iter().any(|(_, network)| matches!(network, Netdev::User(_)));
    if listed("RETAKE_FOLDERS").is_some() {
        return;
    }
    needs.write.extend(session.settings().snapshot_file.as_deref().map(room_for));
    for drive in session.drive_infos() {
        // A commit opens the image anew, and its overlay is beside it.
        let is_writable = drive.status.medium.is_some_and(|medium| !medium.read_only);
        needs.write.extend(drive.image.filter(|(image, _)| is_writable && image.exists()).map(|it| room_for(&it.0)));
    }
}

fn to_open(needs: &mut Needs, end: &Backend) {
    match end {
        Backend::Socket(socket) => {
            let is_named = |host: &str| host != "localhost" && host.parse::<std::net::IpAddr>().is_err();
            needs.connect |= !socket.server || matches!(&socket.address, Address::Tcp { host, .. } if is_named(host));
            to_listen(needs, Some(&socket.address));
        }
        Backend::Pty => {
            needs.listen = true;
            needs.write.extend(["/dev/ptmx", "/dev/pts"].map(PathBuf::from));
        }
        _ => needs.write.extend(end.file().map(room_for)),
    }
}

fn to_listen(needs: &mut Needs, address: Option<&Address>) {
    needs.listen = true;
    needs.read.extend(NAME_SERVICE.map(PathBuf::from));
    needs.tidy.extend(address.and_then(socket_folder));
}

fn socket_folder(address: &Address) -> Option<PathBuf> {
    if let Address::Unix(path) = address { Some(folder_of(path)) } else { None }
}

/// The temporary folders, and the places in which a monitor can name files.
fn with_monitor(monitor: Monitor) -> Needs {
    let mut needs = Needs { read: listed("RETAKE_READ_FOLDERS").unwrap_or_default(), ..Needs::default() };
    needs.write.push(std::env::temp_dir());
    needs.write.extend(std::env::var_os("TMPDIR").is_none().then(|| "/var/tmp".into()));
    match listed("RETAKE_FOLDERS") {
        Some(folders) => needs.write.extend(folders),
        None if monitor == Monitor::Nobody => {}
        None => {
            let places = ordinary_places();
            needs.write.push(".".into());
            if monitor == Monitor::Served {
                let is_system = |place: &&PathBuf| SYSTEM.iter().any(|folder| place.starts_with(folder));
                let home = home();
                let is_own = |place: &&PathBuf| home.parent().is_some() && place.starts_with(&home);
                needs.write.extend(places.iter().filter(|place| !is_system(place) || is_own(place)).cloned());
                needs.write.extend(FOR_USERS.map(PathBuf::from));
            }
            needs.read.extend(places.into_iter().chain(DISC_DRIVES.map(PathBuf::from)));
        }
    }
    needs
}

fn listed(variable: &str) -> Option<Vec<PathBuf>> {
    std::env::var_os(variable).filter(|list| !list.is_empty()).map(|list| std::env::split_paths(&list).collect())
}

fn home() -> PathBuf {
    std::env::home_dir().and_then(|home| home.canonicalize().ok()).unwrap_or("/".into())
}

/// Everything but the kernel's folders, and the hidden entries of the home folder, which hold keys and start-up files.
/// Landlock can only grant, so this lists the siblings on the way down to the home folder.
fn ordinary_places() -> Vec<PathBuf> {
    let home = home();
    let entries = home.ancestors().flat_map(|folder| folder.read_dir().into_iter().flatten().flatten());
    let plain = entries.filter(|entry| {
        !entry.file_name().as_encoded_bytes().starts_with(b".") && entry.file_type().is_ok_and(|it| !it.is_symlink())
    });
    let is_apart = |path: &PathBuf| home.starts_with(path) || KERNEL.iter().any(|folder| path == Path::new(folder));
    plain.map(|entry| entry.path()).filter(|path| !is_apart(path)).collect()
}

/// What must be writable for `file` to be created or replaced: its folder, or else the device or pipe that it is.
fn room_for(file: &Path) -> PathBuf {
    if file.metadata().is_ok_and(|it| !it.is_file()) {
        return file.into();
    }
    // A link to a file that is yet to be made leads to that file's folder.
    let target = file.canonicalize().or_else(|_| file.read_link().map(|target| folder_of(file).join(target)));
    folder_of(target.as_deref().unwrap_or(file))
}

fn folder_of(file: &Path) -> PathBuf {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref()).into()
}
