//! QEMU's command line, given to the program itself. No case gets as far as opening a socket or starting a machine.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::mutate::{self, fill};
use crate::{Random, caps};

#[rustfmt::skip]
const MACHINE: &[&str] = &[
    "-‹M|machine› ‹pc|virt|type=pc›‹|,usb=on|,accel=tcg|,gic-version=#›", "-accel tcg‹|,thread=single›", "-cpu ‹max|qemu64|cortex-a53›",
    "-smp ‹#|cpus=#›‹|,seed=#|,chaos=on|,cores=#,sockets=#›", "-m ‹|size=›#‹|M|G|T|.5g|k›", "-append #", "-boot ‹|order=|once=›‹c|acd|n›‹|,menu=on›",
    "-rtc base=‹utc|localtime|#-#-#|2001-02-03T#:#:#›‹|,clock=vm›", "-icount shift=‹#|auto›‹|,sleep=off›", "-vga ‹std|none›",
    "-‹usb|S|snapshot|nodefaults|no-reboot|no-shutdown›", "-usbdevice tablet", "-‹hda|hdb|hdc|hdd|cdrom|fda|fdb› disk",
    "-drive file=disk‹|,format=raw›,if=‹ide|virtio|floppy|none›‹|,index=#|,bus=#,unit=#|,id=a|,id=b›‹|,media=cdrom|,readonly=on|,serial=#›",
    "-drive driver=blkreplay,if=none,image=‹a|b›,id=‹a|b|c›", "-netdev ‹user|hubport,hubid=#›,id=‹n|m›", "-nic ‹none|user,model=rtl8139›",
    "-device ‹ide-hd|ide-cd|virtio-blk-pci|virtio-blk-device|floppy›,drive=‹a|b|c›‹|,bus=ide.#|,unit=#|,bootindex=#›",
    "-device ‹e1000|rtl8139|virtio-net-pci|virtio-net-device›,netdev=‹n|m›‹|,mac=@:@:@:@:@:@|,mac=52:54:00:12:34:@›",
    "-device ‹usb-tablet|AC97|VGA|virtio-rng-pci›‹|,audiodev=s›", "-net ‹nic|nic,vlan=#|none|user›", "-soundhw ac97",
    "-audiodev ‹none|wav,out.frequency=#›,id=s", "-object filter-replay,id=f,netdev=‹n|m›",
];

/// These name the host's ends, and are only ever parsed.
#[rustfmt::skip]
const ENDS: &[&str] = &[
    "-‹serial|monitor|qmp|gdb› ‹stdio|mon:stdio|null|none|pty|file:out|unix:socket|tcp::#|tcp:[::1]:#›‹|,server|,server,nowait›",
    "-‹vnc |display vnc=›‹:#|unix:socket|none›‹|,to=#|,password=on›", "-display none", "-object secret,id=p,data=#",
    "-netdev user,id=n,‹net=10.#.0.0/#|host=10.0.2.#|dhcpstart=10.0.2.#|hostfwd=tcp::#-:#|restrict=on›",
    "-netdev ‹socket,listen=:#|socket,connect=:#|socket,udp=:#,localaddr=:#|tap,ifname=#›,id=m",
    "-icount rr=‹record|replay›,rrfile=run.rr‹|,rrsnapshot=#›",
];

pub fn qemu(random: &mut Random) -> bool {
    let only_parses = random.one_in(2);
    let mut command = Command::new(env!("CARGO_BIN_EXE_retake"));
    command.arg(random.pick(&["system-x86_64", "system-x86_64", "system-i386", "system-aarch64"]));
    command.args(only_parses.then_some("-version"));
    for _ in 0..=random.size(8) {
        let templates = if only_parses && random.one_in(2) { ENDS } else { MACHINE };
        let option = fill(random.pick(templates), &[255, 1 << 16, 1 << 32], random);
        let (name, mut value) =
            option.split_once(' ').map_or((&*option, None), |(name, value)| (name, Some(value.to_owned())));
        if let Some(value) = value.as_mut().filter(|_| random.one_in(3)) {
            mutate::text(value, random);
        }
        command.arg(name).args(value.map(|value| value.replace('\0', "")));
    }
    // The options are put together before the kernel is looked for.
    command.args(["-kernel", "absent"]);
    // SAFETY: the closure makes only system calls.
    unsafe {
        command.pre_exec(|| {
            caps::start_timers();
            Ok(())
        })
    };
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(0..=2)) && !said.contains("panicked"),
        "{command:?}: {}: {said}",
        output.status
    );
    output.status.success() || said.contains("absent")
}
