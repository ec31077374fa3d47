//! Stock gdb, in both directions.

use retake_machine::{Architecture, Machine, Step, Stop};
use retake_timeline::{Search, Settings};

use super::clients::{Gdb, Qmp};
use super::{live, recorded, recorded_on, replaying};
use crate::support::{CTRL_D, Folder, Running, wait_until};
use crate::travel::replay;

const NO_HISTORY: &str = "No more reverse-execution history";

fn debugging(folder: &Folder) -> (Running, Gdb) {
    (replaying(folder), Gdb::connect(folder, "obstacles"))
}

fn run_to(gdb: &mut Gdb, place: &str) {
    gdb.expect(&format!("tbreak {place}\ncontinue"), "Temporary breakpoint");
}

#[test]
fn a_boot_is_followed_through_three_modes_and_back() {
    let folder = recorded();
    let (_server, mut gdb) = debugging(&folder);
    gdb.assert("$cs == 0xf000 && $rip == 0xfff0 && $cs_base == 0xffff0000");
    gdb.expect("monitor x/i $pc", "ljmp");
    gdb.run("break *in16\nbreak *in32\nbreak *in64");
    let modes = [
        ("$cs_base + $pc == (long) in16 && $ax == 0x1616", "CODE=16"),
        ("$pc == in32 && $cs == 8", "CODE=32"),
        ("$pc == in64 && $cs == 0x18", "CODE=64"),
    ];
    for (command, mode) in
        [("continue", 0), ("continue", 1), ("continue", 2), ("reverse-continue", 1), ("reverse-continue", 0)]
    {
        gdb.run(command);
        gdb.assert(modes[mode].0);
        gdb.expect("monitor info registers", modes[mode].1);
    }
    gdb.run("reverse-stepi");
    gdb.expect("monitor x/i $cs * 16 + $ip", "$0x1616,%ax");
    gdb.expect("reverse-continue", NO_HISTORY);
    assert_eq!(gdb.position(), 0);
    gdb.expect("reverse-stepi", NO_HISTORY);
    gdb.expect("delete\ncontinue", NO_HISTORY);
    assert_eq!(gdb.position(), folder.info("run.rr")["steps"]);
    gdb.expect("stepi", NO_HISTORY);
    gdb.expect("break *resets\nreverse-continue", "in resets");
}

#[test]
fn a_32_bit_machine_has_32_bit_registers_and_16_bit_disassembly() {
    let folder = recorded_on(Architecture::I386, 1);
    let (_server, mut gdb) = (replaying(&folder), Gdb::connect(&folder, ""));
    gdb.expect("stepi\nx/i $cs * 16 + $eip", "$0x1616,%ax");
    gdb.expect("stepi 5\nset architecture i386\nx/i $pc", "$0x10,%eax");
    gdb.assert("sizeof($eax) == 4 && $eax == 0x11 && $cs == 8");
    gdb.expect("print $cr0", "[ PE ET ]");
}

#[test]
fn every_kind_of_register_is_shown() {
    let folder = recorded();
    let (_server, mut gdb) = debugging(&folder);
    run_to(&mut gdb, "*round");
    gdb.assert("$rbp == 0xfee00000 && $rsp == 0x20000 && $rcx == 0xc0000100 && $ss == 0x10 && $cr3 == 0x1000");
    gdb.assert("$fs_base == 0x12345000 && $xmm9.v2_int64[0] == 0x12345000 && $idtr_base == 0x8000 && $ftag == 0x3fff");
    for (register, text) in [("st0", "3.14159"), ("efer", "[ LME LMA ]"), ("eflags", " IF "), ("mxcsr", " PM ")] {
        gdb.expect(&format!("print ${register}"), text);
    }
    assert!(!gdb.run("info all-registers").contains("unavailable"));
}

/// Steps on from the first round and back again, and returns the positions.
fn check_steps_retrace(folder: &Folder, sstep: u8, count: usize) -> Vec<u64> {
    let (_server, mut gdb) = debugging(folder);
    run_to(&mut gdb, "*round");
    gdb.run(&format!("maintenance packet Qqemu.sstep={sstep:#x}\nstepi"));
    let mut trail = [vec![gdb.position()], gdb.trail("stepi", count)].concat();
    let end = trail.pop().unwrap();
    let mut back = gdb.trail("reverse-stepi", count);
    back.reverse();
    assert_eq!(back, trail);
    trail.push(end);
    trail
}

#[test]
fn steps_pass_over_interrupts_and_faults_in_both_directions() {
    let folder = recorded();
    let trail = check_steps_retrace(&folder, 7, 190);
    assert!(trail.windows(2).filter(|pair| pair[1] - pair[0] > 1).count() >= 3, "nothing broke in: {trail:?}");

    // A new connection remembers none of those steps.
    let (_server, mut gdb) = debugging(&folder);
    gdb.seek(trail[190]);
    let back = gdb.trail("reverse-stepi", 190);
    assert_eq!(back, trail[..190].iter().rev().copied().collect::<Vec<_>>());

    run_to(&mut gdb, "*faults");
    gdb.run("stepi");
    gdb.assert("$pc == faults + 2");
    gdb.expect("reverse-stepi\nbreak *on_fault\nstepi", "in on_fault");
    gdb.run("delete");
    run_to(&mut gdb, "*traps");
    gdb.expect("stepi", "in on_trap");
}

#[test]
fn steps_enter_handlers_on_request() {
    let trail = check_steps_retrace(&recorded(), 5, 120);
    assert!(trail.windows(2).all(|pair| pair[1] == pair[0] + 1), "{trail:?}");
}

/// What gdb stops for between two places, as a round and an address each. It is the same both ways.
fn mirrored_hits(gdb: &mut Gdb, traps: &str, count: usize) -> Vec<(u64, String)> {
    let hits = |gdb: &mut Gdb, command: &str| {
        let hit = |_| (gdb.run(command), gdb.value("$r12"), gdb.run("output/x $pc"), gdb.position());
        (0..count).map(hit).inspect(|hit| assert!(hit.0.contains("reakpoint"), "{hit:?}")).collect::<Vec<_>>()
    };
    gdb.run(traps);
    let forwards = hits(gdb, "continue");
    gdb.run("continue");
    let backwards = hits(gdb, "reverse-continue");
    let brief = |(_, round, pc, position): &(String, u64, String, u64)| (*round, pc.clone(), *position);
    assert_eq!(forwards.iter().map(brief).collect::<Vec<_>>(), backwards.iter().rev().map(brief).collect::<Vec<_>>());
    forwards.into_iter().map(|(_, round, pc, _)| (round, pc)).collect()
}

#[test]
fn hits_mirror_each_other_across_interrupts_faults_and_changed_code() {
    let folder = recorded();
    let (_server, mut gdb) = debugging(&folder);
    let hits = mirrored_hits(&mut gdb, "break *faults\nbreak *0x9000\nhbreak *copies\nbreak *stores", 40);
    // Each once a round, though the first faults and the third has 150 iterations.
    assert!((0..40).all(|index| hits[index] == (index as u64 / 4 + 1, hits[index % 4].1.clone())), "{hits:?}");

    gdb.run("delete");
    gdb.seek(0);
    mirrored_hits(&mut gdb, "break *on_timer\nbreak *on_fault\nbreak *faults\nbreak *stores", 40);
}

#[test]
fn any_number_of_breakpoints_need_no_mapping() {
    let folder = recorded();
    let (_server, mut gdb) = debugging(&folder);
    let unmapped: String = (0..300u64).map(|index| format!("hbreak *{:#x}\n", (1 << 40) + (index << 12))).collect();
    gdb.run(&format!("{unmapped}break *stores"));
    gdb.expect("continue", "Breakpoint 301, ");
}

#[test]
fn watchpoints_stop_after_the_access_forwards_and_before_it_backwards() {
    let folder = recorded();
    let (_server, mut gdb) = debugging(&folder);
    run_to(&mut gdb, "*round");
    // In the middle of the REP, with the timer breaking in at other iterations each round.
    gdb.run("watch *(char *) (0xb000 + 100)");
    let mut after = Vec::new();
    for round in 1..=12 {
        gdb.expect("continue", &format!("New value = {round} "));
        gdb.assert("$pc == copies && $rcx == 49");
        after.push(gdb.position());
    }
    for round in (1..=12).rev() {
        gdb.expect("reverse-continue", &format!("Old value = {round} "));
        gdb.assert("$pc == copies && $rcx == 50");
        assert_eq!(gdb.position() + 1, after[round - 1]);
    }
    gdb.expect("stepi", "New value = 1 ");
    gdb.expect("reverse-stepi", "New value = 0 ");

    gdb.run("delete\nrwatch *(long *) 0xc000\ncontinue");
    gdb.assert("$pc == loads + 8 && $rax == 1");
    gdb.run("delete\nawatch *(char *) 0xc003");
    for (command, place) in [("reverse-continue", "loads"), ("reverse-continue", "stores"), ("continue", "loads")] {
        gdb.expect(command, "(read/write) watchpoint");
        gdb.assert(&format!("$pc == {place}"));
    }
}

#[test]
fn a_watchpoint_is_exact_when_an_interrupt_coincides() {
    let folder = recorded();
    let (_server, mut gdb) = debugging(&folder);
    run_to(&mut gdb, "*copies");
    // Every iteration hits, so some are the last step before an interrupt and some the first after one.
    gdb.run("awatch *(char (*)[150]) 0xb000");
    let forwards = gdb.trail("continue", 150);
    assert!(forwards.windows(2).any(|pair| pair[1] - pair[0] > 1), "nothing broke in");
    gdb.assert("$pc == traps && $rcx == 0");
    let backwards: Vec<_> = gdb.trail("reverse-continue", 150).into_iter().rev().map(|step| step + 1).collect();
    assert_eq!(backwards, forwards);
}

#[test]
fn conditions_are_judged_without_asking_gdb() {
    let folder = recorded();
    let (_server, mut gdb) = debugging(&folder);
    let condition = "$r13 % 1000000 == 999999 && -$r13 / 4 < -1 && (*(short *) 0xc000 << 2 ^ 1) == 49";
    gdb.run(&format!("break *counts if {condition}\nset debug remote on"));
    assert_eq!(gdb.run("continue").matches("Packet received: T05").count(), 1);
    gdb.run("set debug remote off");
    gdb.assert("$r13 == 999999");
    gdb.run("condition 1 $r13 == 7\nstepi\nset debug remote on");
    assert_eq!(gdb.run("reverse-continue").matches("Packet received: T05").count(), 1);
    gdb.run("set debug remote off");
    gdb.assert("$r13 == 7");
    gdb.expect("condition 1 *(char *) 0x40000000\ncontinue", "Cannot access memory at address 0x40000000");
}

#[test]
fn a_search_meets_each_trap_at_most_twice_over_its_distance() {
    let mut session = replay(&recorded(), "run.rr", Settings::default());
    session.reach(Step(60_000_000)).unwrap();
    let (pc, target, mut traps) = (session.machine().place(0).pc, session.position().0 - 900_000, 0);
    let arm = |machine: &mut Machine, on: bool| machine.set_breakpoints(&[pc][..on.into()]);
    let found = session.search_back(Step(0), arm, |machine, stop| {
        traps += u64::from(stop == Stop::Breakpoint);
        (machine.position().0 == target).then_some((machine.position(), ()))
    });
    assert_eq!((found.unwrap(), session.position().0), (Search::Found(()), target));
    // The loop has three instructions.
    assert!((300_000..=650_000).contains(&traps), "{traps}");
}

#[test]
fn ctrl_c_stops_any_move_at_a_valid_position() {
    let folder = recorded();
    let (server, mut gdb) = debugging(&folder);
    let last = folder.info("run.rr")["steps"].as_u64().unwrap();
    gdb.run("break *counts if $r13 < 0");
    for (start, command, packet) in [(0, "continue", "$vCont;c"), (last - 2, "reverse-continue", "$bc")] {
        gdb.seek(start);
        gdb.0.send(format!("set debug remote on\n{command}\n"));
        gdb.0.expect(packet);
        gdb.0.expect("wait: enter");
        gdb.0.signal(libc::SIGINT);
        gdb.0.expect("received signal SIGINT");
        gdb.run("set debug remote off");
        assert!(gdb.position() < last);
    }
    gdb.expect("delete\ncontinue", NO_HISTORY);
    gdb.run("detach");
    server.finish().success();
}

#[test]
fn looking_leaves_the_run_alone() {
    let folder = recorded();
    let (server, mut gdb) = debugging(&folder);
    run_to(&mut gdb, "*loads");
    let hash = gdb.run("monitor info hash");
    gdb.run("dump binary memory virtual 0 0x200000\nx/1024xw 0xfee00000\ninfo all-registers\nbacktrace");
    gdb.expect("x/x 0x200000", "Cannot access memory");
    gdb.expect("maintenance packet Qqemu.PhyMemMode:1\nx/x 0x200000", "0x00000000");
    gdb.run("x/1024xw 0xfec00000\nx/256xw 0xfed00000\nmaintenance packet Qqemu.PhyMemMode:0");
    assert_eq!(gdb.run("monitor pmemsave 0 0x100000000 /dev/null\nmonitor memsave 0 0x200000 again"), "");
    assert!(folder.read("virtual") == folder.read("again") && folder.read("again")[0xc000] == 1);
    gdb.run("stepi 20\nreverse-stepi 20");
    gdb.assert("$pc == loads");
    gdb.expect("set $rax = 5", "retake branch");
    gdb.expect("set *(char *) 0xc000 = 5", "Cannot access memory");
    gdb.run("break *stores\nreverse-continue\ndelete");
    run_to(&mut gdb, "*loads");
    assert_eq!(gdb.run("monitor info hash"), hash);
    // The replay checks its final hashes on its way out.
    gdb.run("detach");
    let done = server.finish();
    assert!(done.status == 0 && done.errors.matches("retake branch").count() == 2, "{done:?}");
}

#[test]
fn writes_to_a_live_machine_are_recorded() {
    let folder = Folder::new();
    let (mut server, mut gdb) = (live(&folder, "record -o run.rr"), Gdb::connect(&folder, ""));
    gdb.run("stepi 30\nset $r9 = 0x99\nset $xmm3.v2_int64[1] = -2\nset $st1 = 2.5\nset $gs = $ds\nset *(int *) 0x500ffe = 77");
    gdb.expect("set $cr0 = 0x80000000", "not valid");
    gdb.expect("set $es = 0x4000", "no segment");
    gdb.expect("reverse-stepi", "the machine is live");
    gdb.run("stepi");
    let written = "$r9 == 0x99 && $xmm3.v2_int64[1] == -2 && $st1 == 2.5 && *(int *) 0x500ffe == 77";
    gdb.assert(written);
    let step = gdb.position();

    // Another client stops the machine under gdb, and then the guest ends under it.
    let mut qmp = Qmp::connect(&folder);
    gdb.0.send("continue\n");
    wait_until(|| "it to run".into(), || qmp.position() > step + 1000);
    qmp.call("stop", serde_json::json!({}));
    assert!(gdb.output().contains("SIGINT"));
    server.send(CTRL_D);
    gdb.expect("continue", "exited normally");
    server.finish().success();

    let line = format!("debug run.rr --at {step} -- -nx -batch -ex when -ex");
    let output = Running::start(folder.command(&line).arg(format!("print {written}"))).finish();
    assert!(output.output.contains("$1 = 1") && output.errors.contains(&format!("count = {step}\n")), "{output:?}");
    folder.run("verify run.rr").success();
}

#[test]
fn each_processor_is_a_thread() {
    let folder = recorded_on(Architecture::X86_64, 2);
    let (_server, mut gdb) = debugging(&folder);
    gdb.expect("info threads", "CPU#1 [halted]");
    mirrored_hits(&mut gdb, "break *stores", 20);
    gdb.expect("delete\nbreak *stores thread 2\ncontinue", "Thread 2 hit");
    gdb.assert("$r15 == 0x1000");

    // The other thread has lost its turn, so its steps cross this one's.
    gdb.run("delete\nthread 1");
    let registers = |gdb: &mut Gdb| gdb.run("printf \"%d %lx %lx %lx\", $_thread, $pc, $rcx, $r12");
    let before = registers(&mut gdb);
    assert!(!gdb.run("stepi 3").contains("signal") && registers(&mut gdb) != before);
    assert!(!gdb.run("reverse-stepi 4\nstepi").contains("signal"));
    assert_eq!(registers(&mut gdb), before);
}

#[test]
fn debug_opens_where_it_is_told_and_names_what_is_wrong() {
    let folder = recorded();
    let last = folder.info("run.rr")["steps"].as_u64().unwrap();
    let mut command = folder.command("debug run.rr --at end -- obstacles -nx -batch -ex reverse-stepi -ex when -ex");
    let done = Running::start(command.args(["seek 100+900", "-ex", "when"])).finish();
    let counts = [last - 1, 1000].map(|step| done.errors.contains(&format!("count = {step}\n")));
    assert!(done.status == 0 && done.output.contains("in resets") && counts == [true; 2], "{done:?}");
    folder.run(&format!("debug run.rr --at {}", last + 1)).fails(1, "outside the recording");
    folder.run("debug run.rr --at soon").fails(2, "soon");
    Running::start(folder.command("debug run.rr").env("RETAKE_GDB", "no-such-gdb")).finish().fails(1, "no-such-gdb");

    let server = folder.start("debug run.rr --at 500 --listen unix:gdb");
    let mut gdb = Gdb::connect(&folder, "");
    assert_eq!(gdb.position(), 500);
    gdb.run("kill");
    server.finish().success();
    assert!(!folder.path("gdb").exists());
}
