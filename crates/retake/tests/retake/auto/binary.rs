use retake_timeline::{Session, Settings, Source};

use super::{assert_no_record, compile, record_line, replayed, script, stage};

#[test]
fn a_script_is_followed_through_exec_to_a_crash() {
    let folder = stage("");
    script(&folder, "job", "#!/bin/sh\n./actor =child\nexec ./actor =same crash\n");
    record_line(&folder, "--file job --binary job", "./actor =before; ./job; sleep 0.1; ./actor =after").success();
    assert_eq!(replayed(&folder), "child same");
}

#[test]
fn only_whole_components_of_the_path_as_it_was_run_match() {
    let folder = stage("");
    let line =
        "mkdir dir my_dir; cp actor dir; cp actor my_dir; my_dir/actor =no; (cd dir; ./actor =no); dir/actor =yes";
    record_line(&folder, "--binary dir/actor", line).success();
    assert_eq!(replayed(&folder), "yes");
    std::fs::remove_file(folder.path("run.rr")).unwrap();
    let _ = std::fs::remove_file(folder.path("run.rr.index"));
    record_line(&folder, "--binary ctor", "./actor").fails(1, "ctor did not start");
    assert_no_record(&folder);
}

#[test]
fn a_kernel_that_dies_and_stays_dead_ends_the_record() {
    let folder = stage("");
    let line = "echo 0 >/proc/sys/kernel/panic; ./actor =alive panic";
    let done = record_line(&folder, "--binary actor --timeout-record 0", line);
    assert_eq!((done.status, replayed(&folder).as_str()), (0, "alive"), "{done:?}");
}

#[test]
#[ignore = "slow"]
fn a_windows_program_under_wine() {
    let folder = stage("");
    std::fs::create_dir(folder.path("Tools")).unwrap();
    compile(&folder, "x86_64-w64-mingw32-gcc", "windows.c", "-o Tools/Hello.exe -nostdlib -e start -lkernel32");
    std::fs::copy(folder.path("Tools/Hello.exe"), folder.path("Hello.exe")).unwrap();
    let libraries = "/usr/lib/x86_64-linux-gnu/wine";
    let mut files = String::from(
        "--file Tools --file Hello.exe --file /usr/lib/wine/wine64 --file /usr/lib/wine/wineserver64 --file /usr/share/wine/nls",
    );
    files += &format!(" --file {libraries}/x86_64-unix/ntdll.so");
    for name in ["ntdll", "kernel32", "kernelbase", "apisetschema"] {
        files += &format!(" --file {libraries}/x86_64-windows/{name}.dll");
    }
    for ending in ["exit", "crash"] {
        let wine = "WINEPREFIX=/tmp/prefix WINESERVER=/usr/lib/wine/wineserver64 /usr/lib/wine/wine64";
        // With its libraries in place, Wine does without the minutes that it takes to set a prefix up.
        let prefix =
            format!("W=/tmp/prefix/drive_c/windows; mkdir -p $W; ln -s {libraries}/x86_64-windows $W/system32");
        let line =
            format!("{prefix}; {wine} ./Hello.exe other; {wine} Tools/Hello.exe {ending}; sleep 0.2; ./actor =after");
        record_line(&folder, &format!(r"{files} --binary tools\HELLO.EXE"), &line).success();
        assert_eq!(replayed(&folder), "windows");
        let session = Session::replay(Source::open(&folder.path("run.rr")).unwrap(), Settings::default()).unwrap();
        assert_eq!(session.machine().place(0).pc, 0x1_4000_1000, "it starts at the image's first instruction");
    }
}
