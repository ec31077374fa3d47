//! `retake debug` on one program.

use super::{ARM_COMPILER, compile, stage};
use crate::support::{Folder, Running};

/// `say NAME EXPRESSION` prints `NAME=VALUE;`, and `sleeper` selects that thread of the crew.
const DEFINITIONS: &str = "define say\necho $arg0=\noutput $arg1\necho ;\\n\nend\n\
                           define sleeper\nthread apply all -q set $found = own == 55 ? $_thread : $found\n\
                           thread $found\nend\n";

/// Runs gdb's commands, one a line.
fn debug(folder: &Folder, options: &str, commands: &str) -> String {
    folder.write("commands", format!("{DEFINITIONS}{commands}\n"));
    let done =
        Running::start(&mut folder.command(&format!("debug run.rr {options} -- -batch -nx -x commands"))).finish();
    assert!(done.status == 0, "{}{}", done.output, done.errors);
    done.output
}

fn said<'a>(output: &'a str, name: &str) -> Vec<&'a str> {
    output.split(&format!("{name}=")).skip(1).filter_map(|rest| Some(rest.split_once(";\n")?.0)).collect()
}

#[track_caller]
fn assert_has(output: &str, texts: &[&str]) {
    texts.iter().for_each(|text| assert!(output.contains(text), "no {text:?} in {output}"));
}

#[test]
fn gdb_has_the_symbols_and_stays_within_the_process() {
    let folder = stage("-g -pie -fPIE");
    folder.run("record -o run.rr -- ./actor bump child bump").success();
    std::fs::remove_file(folder.path("actor")).unwrap();
    let commands = "info symbol $pc\nbreak bump\ncontinue\ncontinue\nsay count counter\ncontinue\ninfo symbol $pc\n\
                    delete\nwatch counter\nreverse-continue\ninfo symbol $pc";
    let output = debug(&folder, "", commands);
    assert_has(&output, &["_start in section", "count=1;", "No more reverse-execution history", "_exit + ", "bump + "]);
    // The child's call of `bump`, with the same count, is no hit.
    assert_eq!(output.matches("Breakpoint 1,").count(), 2, "{output}");

    let end = folder.info("run.rr")["last_step"].as_u64().unwrap();
    assert_has(&folder.run(&format!("debug run.rr --at {end} -- -batch -nx")).errors, &["this is the whole machine"]);
}

/// Records `crew`, whose library is found by a relative path unless it is static, and removes the files.
fn record_crew(compiler: &str, kind: &str, options: &str, arguments: &str) -> Folder {
    let folder = Folder::new();
    let linking = if kind.contains("-static") { "-c" } else { "-shared -fPIC" };
    compile(&folder, compiler, "shelf.c", &format!("-g -o shelf.so {} {linking}", kind.replace("-static", "")));
    compile(&folder, compiler, "crew.c", &format!("-g -o crew -pthread -fPIC {kind} ./shelf.so"));
    let status = folder.run(&format!("record -o run.rr {options} -- ./crew {arguments}")).status;
    assert_eq!(status, if arguments.is_empty() { 128 + 11 } else { 0 });
    ["crew", "shelf.so"].iter().for_each(|name| std::fs::remove_file(folder.path(name)).unwrap());
    folder
}

fn check_crew(compiler: &str, kind: &str, machine: &str) {
    let folder = record_crew(compiler, kind, machine, "");
    let hit = "say turn number\nsay mine own\n";
    let (forwards, backwards) = (format!("continue\n{hit}").repeat(6), format!("reverse-continue\n{hit}").repeat(6));
    let commands = format!(
        "say data table[4096]\nsay cleared zeros[30000]\nbreak work\n{forwards}\
         set $stopped = $_thread\nsleeper\nbacktrace\nsay blocked own\nthread $stopped\n\
         continue\nframe\nsay threads $_inferior_thread_count\nsay heap heap[500000]\nsay library shelf[4096]\n\
         {backwards}delete\nwatch received\ncontinue\nsay written received\nsay by own\n\
         reverse-continue\nsay unwritten received"
    );
    let output = debug(&folder, "", &commands);
    let (turns, own) = (said(&output, "turn"), said(&output, "mine"));
    assert!(turns.len() == 12 && turns.iter().eq(turns.iter().rev()), "the directions disagree: {output}");
    assert!(["1", "2", "3"].iter().all(|number| turns.iter().filter(|turn| *turn == number).count() == 4), "{output}");
    assert!(turns.iter().map(|turn| format!("{turn}00")).eq(own), "{output}");
    assert_has(&output, &["data=77;", "cleared=0 ", "heap=0 ", "library=88;", " in sleeper (", "blocked=55;"]);
    assert_has(&output, &["threads=2;", "volatile int", "written=\"message\";", "by=55;", "unwritten=\"\\000"]);

    // A thread that is in the kernel completes its call in one step, while the others go on. The search
    // for the breakpoint leaves a checkpoint, from which the last step back starts.
    let commands = "break work\ncontinue\ndelete\nsleeper\nsay at $pc\nstepi\nsay sum total\nsay at $pc\n\
                    reverse-stepi\nsay sum total\nsay at $pc\n\
                    break main\nreverse-stepi\nstepi\nreverse-stepi\nstepi\nsay at $pc";
    let output = debug(&folder, "", commands);
    let places = said(&output, "at");
    assert!(places[0] != places[1] && places[0] == places[2] && places[0] == places[3], "{output}");
    assert_eq!(said(&output, "sum"), ["12", "0"], "{output}");
}

#[test]
fn threads_are_the_programs_own_and_untouched_pages_can_be_read() {
    check_crew("gcc", "", "");
}

#[test]
fn so_they_are_for_a_32_bit_program_on_four_processors() {
    check_crew("gcc", "-m32", "--smp 4 --append pti=on");
}

#[test]
#[ignore = "slow"]
fn and_for_the_other_kinds_of_program() {
    check_crew("gcc", "-static", "--smp 4 --append pti=on");
    check_crew("gcc", "-m32 -static", "");
    check_crew(ARM_COMPILER, "-static", "");
    check_crew(ARM_COMPILER, "-static", "--smp 4 --append kpti=1");
}

#[test]
fn a_part_that_stubs_or_a_name_have_chosen_has_symbols_too() {
    let folder = record_crew("gcc", "", "--asm-stub", "stubs");
    let output = debug(&folder, "", "frame\nbreak work\ncontinue\nsay library shelf[4096]");
    assert_has(&output, &["retake_stub (", "Breakpoint 1, work (number=", "library=88;"]);

    let folder = stage("-g");
    super::record_line(&folder, "--binary actor", "./actor bump; true").success();
    assert_has(&debug(&folder, "", "break bump\ncontinue"), &["Breakpoint 1, bump ()"]);
}
