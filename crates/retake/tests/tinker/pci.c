/* Gives each PCI function its addresses and its driver. */
#include "tinker.h"

#ifdef __i386__
#define VIRTIO(kind) attach_virtio(kind, LEGACY, bars[0])
#else
#define VIRTIO(kind) attach_virtio(kind, MODERN, bars[4])
#endif

void scan_pci(u32 ports, u32 memory)
{
    for (u32 function = 0; function < 256; function++) {
        u32 identity = config_read(function, 0), bars[6] = {0};
        if (identity == ~0u)
            continue;
        for (u32 index = 0; index < 6; index++) {
            config_write(function, 0x10 + 4 * index, ~0u);
            u32 mask = config_read(function, 0x10 + 4 * index), *next = mask & 1 ? &ports : &memory;
            u32 size = mask & 1 ? (u16)-(mask & ~3) : -(mask & ~15);
            if (size)
                bars[index] = (*next + size - 1) & -size, *next = bars[index] + size;
            config_write(function, 0x10 + 4 * index, bars[index]);
        }
        config_write(function, 4, 7);
        stir(identity);
        switch (identity) {
        case 0x10001af4: VIRTIO(1); break;
        case 0x10011af4: VIRTIO(2); break;
        case 0x10051af4: VIRTIO(4); break;
        case 0x100e8086: attach_e1000(bars[0]); break;
        case 0x813910ec: attach_rtl8139(bars[0]); break;
#ifndef __aarch64__
        case 0x24158086: attach_ac97(bars[0], bars[1]); break;
        case 0x70208086: attach_uhci(bars[4]); break;
        case 0x11111234: attach_vga(bars[0]); break;
        case 0x70108086: config_write(function, 0x40, 0x80008000), attach_ide(bars[4]); break;
#endif
        }
    }
}
