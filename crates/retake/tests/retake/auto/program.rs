use std::io::Read;

use retake_introspect::linux::{Ending, Happening, Outcome, Role, Tracker};
use retake_timeline::{Session, Settings, Source};

use super::{assert_no_record, compile, record_line, script, stage};
use crate::support::{Folder, Running};

#[test]
fn streams_arguments_and_status_pass_byte_for_byte() {
    let folder = Folder::new();
    let input: Vec<u8> = (0..100_000u32).map(|index| (index * 7 + index / 256) as u8).collect();
    let mut command = folder.command("record -o run.rr -- sh -c");
    command.args(["cat; printf '[%s]' \"$@\" \"$WORD\" >&2; exit 9", "sh", "it's $x", "", "a\nb"]).env("WORD", "' \"");
    let mut recorder = Running::start(&mut command);
    recorder.send(&input);
    recorder.close_input();
    let recorded = recorder.finish();
    assert_eq!((recorded.status, recorded.errors.as_str()), (9, "[it's $x][][a\nb][' \"]"));
    assert!(recorded.output.chars().map(|c| c as u8).eq(input));
    let replayed = folder.run("replay");
    assert!((replayed.status, replayed.output, replayed.errors) == (0, recorded.output, recorded.errors));
}

#[test]
fn a_program_finds_its_surroundings_as_they_are_here() {
    let folder = Folder::new();
    folder.write("input", "skipped d\u{e9}j\u{e0}");
    let line = "test -f /dev/stdin && wc -m; stat -c %Y input; date -d @0 +%z; echo ${SHLVL-none}";
    let answer = |command: &mut std::process::Command| {
        let mut input = std::fs::File::open(folder.path("input")).unwrap();
        input.read_exact(&mut [0; 8]).unwrap();
        command.args(["-c", line]).stdin(input).env("LC_ALL", "C.UTF-8").env("TZ", "Asia/Tokyo").env_remove("SHLVL");
        Running::start(command).finish().success()
    };
    let here = answer(&mut folder.program("sh"));
    assert!(here.starts_with("4\n"), "{here}");
    assert_eq!(answer(&mut folder.command("record --file input --file /usr/bin/wc --file /usr/bin/date -- sh")), here);
}

#[test]
fn the_first_signal_is_the_programs_and_the_second_stops_the_record() {
    let folder = Folder::new();
    let start = |handler: &str| {
        let line = format!("trap 'echo caught; {handler}' TERM; echo ready; while :; do sleep 0.1; done");
        let mut recorder = Running::start(folder.command("record -o run.rr -- sh -c").arg(line));
        recorder.expect("ready");
        recorder.signal(libc::SIGTERM);
        recorder.expect("caught");
        recorder
    };
    assert_eq!(start("exit 4").finish().status, 4);
    let mut recorder = start("sleep 0.5; echo still");
    recorder.expect("still");
    recorder.signal(libc::SIGTERM);
    assert!(recorder.finish().errors.contains("stopped before its end"));
    assert_eq!(folder.info("run.rr")["complete"], true);
}

#[test]
fn each_run_has_its_own_randomness_and_the_time_of_day() {
    let folder = stage("");
    let run =
        || record_line(&folder, "", "date +%s; od -An -N16 -tx1 /dev/urandom; grep stack /proc/self/maps").success();
    let (first, second) = (run(), run());
    assert!(first.lines().zip(second.lines()).skip(1).filter(|(a, b)| a != b).count() == 2, "{first}{second}");
    let now = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(second.lines().next().unwrap().parse::<u64>().unwrap().abs_diff(now) < 120);
    let crashed = folder.run("record -o run.rr -- ./actor crash");
    assert_eq!((crashed.status, crashed.errors.as_str()), (128 + 11, ""));
}

#[test]
fn what_cannot_run_is_refused_before_anything_boots() {
    let folder = stage("-shared -fPIC");
    std::fs::rename(folder.path("actor"), folder.path("libgone.so")).unwrap();
    compile(&folder, "gcc", "actor.c", "-o needy -L. -Wl,--no-as-needed -lgone");
    let mut foreign = folder.read("needy");
    foreign[18] = 243;
    script(&folder, "foreign", "");
    folder.write("foreign", foreign);
    script(&folder, "orphan", "#!/no/shell\n");
    script(&folder, "text", "hello");
    for (words, cause) in [
        ("-- no-such-program", "no such program on the PATH"),
        ("-- ./needy", "needs the library libgone.so"),
        ("-- ./foreign", "it is for RISC-V"),
        ("-- ./orphan", "its interpreter \"/no/shell\""),
        ("-- ./text", "neither an ELF program nor a script"),
        ("-- ./parrot", "not an executable file"),
        ("--file absent -- true", "cannot give the guest absent"),
    ] {
        let mut command = folder.command(&format!("record -o run.rr {words}"));
        Running::start(command.env("XDG_CACHE_HOME", folder.path("cache"))).finish().fails(1, cause);
    }
    assert!(!folder.path("cache").exists());
    assert_no_record(&folder);
}

#[test]
fn a_folder_is_whole_and_glibc_finds_its_unwinder() {
    let folder = Folder::new();
    std::fs::create_dir_all(folder.path("app/bin")).unwrap();
    folder.write("app/bin/data", "");
    folder.write("tool.c", "#include <pthread.h>\n#include <unistd.h>\nint main(int n, char **words) {\nif (access(words[1], 0)) return 1; pthread_exit(0); }");
    Running::start(folder.program("gcc").args(["tool.c", "-o", "app/tool"])).finish().success();
    folder.run("record -o run.rr --file app -- app/bin/../tool app/bin/data").success();
}

#[test]
fn no_input_is_recorded_over() {
    let folder = stage("");
    let script = "truncate -s 1M base; qemu-img create -q -f qcow2 -F raw -b base top";
    Running::start(folder.program("sh").args(["-c", script])).finish().success();
    let before = ["actor", "base"].map(|name| folder.read(name));
    for (words, status, cause) in [
        ("-o actor -- ./actor", 2, "is an input"),
        ("-o base --file base -- true", 2, "is an input"),
        ("-o base --disk top --kernel parrot --binary init", 1, "is using this file"),
        ("--cdrom base --binary actor --file actor", 2, "boots from"),
        ("--binary actor --file actor", 2, "reads no CD"),
    ] {
        folder.run(&format!("record {words}")).fails(status, cause);
    }
    assert!(before == ["actor", "base"].map(|name| folder.read(name)));
}

#[test]
fn the_tracker_follows_threads_children_and_calls() {
    for kind in ["", "-m32"] {
        let folder = stage(kind);
        assert_eq!(folder.run("record -o run.rr -- ./actor thread child exec ./actor exit 5").status, 5);
        let source = Source::open(&folder.path("run.rr")).unwrap();
        let (mut session, mut tracker) =
            (Session::replay(source.clone(), Settings::default()).unwrap(), Tracker::default());
        let (mut happenings, (first, last)) = (tracker.begin(session.machine()), source.history().into_inner());
        let mut observe = |machine: &mut _, _| {
            happenings.extend(tracker.observe(machine));
            false
        };
        session.scan(first, last, &mut Tracker::arm, &mut observe).unwrap();
        let child = tracker.processes.iter().find(|process| process.parent == Some(0)).unwrap();
        assert_eq!(child.ended.unwrap().1, Ending::Exited(3));
        let waited = Outcome::Result(child.pid.unwrap().into());
        assert!(happenings.iter().any(|happening| matches!(happening,
            Happening::Returned { call, outcome, .. } if call.role() == Some(Role::Wait) && *outcome == waited)));
        let actor = &tracker.processes[0];
        assert_eq!(actor.program.as_ref().unwrap().arguments, [&b"./actor"[..], b"exit", b"5"]);
        assert_eq!(actor.ended.unwrap().1, Ending::Exited(5));
        assert_eq!(tracker.threads.iter().filter(|thread| thread.process == 0).count(), 2);
    }
}
