//! Many short recordings of random lives, and recorders that are killed. CI runs a few; `./test --slow` runs them all.
//! A failure names its seed, which decides the machine and what is done to it, though not when the host does it.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::control::clients::Qmp;
use crate::support::{Folder, Running};
use crate::tinker::{self, FAREWELL, Random};

const IMAGES: [&str; 2] = ["disk.qcow2", "disk.raw"];
const MOST_THAT_A_KILL_LOSES: Duration = Duration::from_secs(2);

/// Gives each seed a folder with the guests and the images, which must come out of it unchanged.
fn for_each_seed(count: u64, at_once: usize, round: impl Fn(&Folder, &mut Random) + Sync) {
    let originals = Folder::new();
    originals.write("disk.raw", Random::new(0).bytes(64 << 10));
    Running::start(originals.program("qemu-img").args("convert -O qcow2 disk.raw disk.qcow2".split(' ')))
        .finish()
        .success();
    let guests = ["x86_64", "i386"].map(|name| (name, tinker::build(&originals, name)));
    let (images, next) = (IMAGES.map(|name| (name, originals.read(name))), AtomicU64::new(0));
    let work = |seed: u64| {
        let folder = Folder::new();
        guests.iter().chain(&images).for_each(|(name, bytes)| folder.write(name, bytes));
        round(&folder, &mut Random::new(seed));
        assert!(images.iter().all(|(name, bytes)| folder.read(name) == *bytes), "an image has changed");
    };
    let failures = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&seed| seed < count);
        seeds.filter(|&seed| thread::scope(|scope| scope.spawn(|| work(seed)).join().is_err())).collect::<Vec<_>>()
    };
    let failed: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..at_once).map(|_| scope.spawn(failures)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

fn start_recorder(folder: &Folder, random: &mut Random) -> Running {
    let guest = random.pick(&["x86_64 -kernel x86_64", "i386 -bios i386"]);
    let (processors, seed) = (random.pick(&[1, 1, 2, 2, 3, 4, 7, 16]), random.below(1000));
    let (chaos, shift) = (random.pick(&["on", "off"]), random.pick(&["auto", "auto", "0", "3"]));
    let (card, [ide, virtio]) = (random.pick(&["e1000", "rtl8139", "virtio-net-pci"]), IMAGES);
    folder.start(&format!(
        "system-{guest} -m 8 -smp {processors},seed={seed},chaos={chaos} -icount shift={shift},rr=record,rrfile=run.rr \
         -display none -serial stdio -qmp unix:qmp,server,nowait -hda {ide} -drive file={virtio},if=virtio \
         -nic socket,listen=127.0.0.1:0,model={card} -device virtio-rng-pci"
    ))
}

/// Keeps a core busy while `body` runs.
fn under_load(body: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&stopped);
        scope.spawn(|| {
            while !stopped.load(Relaxed) {
                std::hint::spin_loop();
            }
        });
        body();
    });
}

fn live_a_little(folder: &Folder, recorder: &mut Running, random: &mut Random) {
    let mut cable = TcpStream::connect(recorder.told("the network listens on ")).unwrap();
    let mut qmp = Qmp::connect(folder);
    recorder.expect(">");
    for _ in 0..1 + random.below(12) {
        let (pause, count) = (Duration::from_micros(random.below(8000)), 1 + random.below(8));
        match random.below(8) {
            0..3 => recorder.send(random.text(count)),
            3 | 4 => (0..count).map(|_| random.frame(1514)).for_each(|frame| {
                cable.write_all(&[&(frame.len() as u32).to_be_bytes()[..], &frame].concat()).unwrap();
            }),
            5 => {
                qmp.call("stop", json!({}));
                recorder.send(random.text(count));
                thread::sleep(pause);
                qmp.call("cont", json!({}));
            }
            6 => {
                recorder.signal(libc::SIGSTOP);
                thread::sleep(pause);
                recorder.signal(libc::SIGCONT);
            }
            _ => assert_eq!(qmp.monitor(random.pick(&["sendkey a 1", "mouse_move 9 -9", "system_powerdown"])), ""),
        }
        thread::sleep(pause);
    }
}

fn record_and_replay(folder: &Folder, random: &mut Random) {
    let mut recorder = start_recorder(folder, random);
    if random.below(4) == 0 {
        under_load(|| live_a_little(folder, &mut recorder, random));
    } else {
        live_a_little(folder, &mut recorder, random);
    }
    // Some run for long enough to have checkpoints in their index.
    let is_long = random.below(25) == 0;
    while is_long && !folder.path("run.rr.index").exists() {
        recorder.send([random.text(200), b"\t".into()].concat());
        recorder.expect("\t");
    }
    recorder.send([FAREWELL]);
    let recorded = recorder.finish().success();
    assert!(tinker::deeds(&recorded).contains("serial"), "{recorded}");
    let about = folder.info("run.rr");
    assert!(folder.run("replay run.rr").success() == recorded);

    // A cut seeks through the index, and its start state is a checkpoint from which a new process goes on.
    let from = random.below(about["last_step"].as_u64().unwrap());
    folder.run(&format!("cut run.rr --from {from} -o rest.rr")).success();
    let mut verify = folder.command("verify rest.rr");
    let verdict = Running::start(verify.env("RETAKE_ENGINE", random.pick(&["jit", "interpreter"]))).finish().success();
    assert!(verdict.contains(about["final_hash"].as_str().unwrap()), "from step {from}: {verdict}");
}

fn kill_and_replay(folder: &Folder, random: &mut Random) {
    let (mut recorder, began) = (start_recorder(folder, random), Instant::now());
    // Every order of magnitude gets its share, so that some die as they start.
    let span = random.pick(&[30, 300, 3000, 5000, 5000]);
    let life = Duration::from_millis(random.below(span));
    let mut seen = Vec::new();
    while began.elapsed() < life {
        recorder.send(random.text(1));
        thread::sleep(Duration::from_millis(random.below(100)).min(life.saturating_sub(began.elapsed())));
        seen.push((recorder.output().len(), Instant::now()));
    }
    let killed = Instant::now();
    recorder.signal(libc::SIGKILL);
    let recorded = recorder.finish().output;
    let due = seen.iter().rfind(|(_, at)| killed - *at >= MOST_THAT_A_KILL_LOSES).map_or(0, |&(bytes, _)| bytes);
    if !folder.path("run.rr").exists() {
        return assert_eq!(due, 0, "there is no file");
    }
    let replay = folder.run("replay run.rr");
    assert!(replay.errors.contains("cut short"), "{replay:?}");
    let replayed = replay.success();
    assert!(replayed.starts_with(&recorded) || recorded.starts_with(&replayed));
    assert!(replayed.len() >= due, "{} of {} bytes replay, and {due} are due", replayed.len(), recorded.len());
}

#[test]
fn some_random_recordings_replay_from_the_start_and_from_a_checkpoint() {
    for_each_seed(20, 2, record_and_replay);
}

#[test]
fn some_killed_recorders_lose_two_seconds_at_most() {
    for_each_seed(8, 8, kill_and_replay);
}

#[test]
#[ignore = "it takes minutes"]
fn a_thousand_random_recordings_replay_from_the_start_and_from_a_checkpoint() {
    for_each_seed(1000, 4, record_and_replay);
}

#[test]
#[ignore = "it takes a minute"]
fn two_hundred_killed_recorders_lose_two_seconds_at_most() {
    for_each_seed(200, 8, kill_and_replay);
}
