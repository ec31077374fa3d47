/* The PC's own chips, its interrupts and its paging, in 32 or 64 bits. */
#include "tinker.h"

#define APIC 0xfee00000
#define IO_APIC 0xfec00000
#define HPET 0xfed00000
#define HANDLER __attribute__((interrupt, target("general-regs-only"))) static void
#define ENTRIES (PAGE / sizeof(word))

enum { BREAKPOINT = 3, PAGE_FAULT = 14, PIC = 0x20, RTC = 0x30, HPET_TIMER, APIC_TIMER, NUDGE, VECTORS };
enum { PM = 0x600, TRAMPOLINE = 0x8000, PRESENT_WRITABLE = 3, LARGE = 0x80 };

extern u8 real_mode[], real_mode_end[];
word page_root[ENTRIES] __attribute__((aligned(PAGE)));
static volatile word window_table[ENTRIES] __attribute__((aligned(PAGE)));
static u8 *window_pages;
static struct {
    u16 low, selector, kind, high;
#ifdef __x86_64__
    u64 rest;
#endif
} gates[VECTORS];
/* Handlers only count, and keep where they struck. */
static volatile u32 counts[VECTORS], places;

#define COUNTING(name, vector, then) \
    HANDLER name(word *frame) \
    { \
        counts[vector]++, places = places * 33 + *frame; \
        then; \
    }
#define END_OF_INTERRUPT AT(u32, APIC + 0xb0) = 0
/* Every line stays masked until the main loop has served its device. */
COUNTING(on_pic, PIC, __asm__ volatile("outb %0, $0x21; outb %0, $0xa1" : : "a"((u8)0xff)))
COUNTING(on_rtc, RTC, END_OF_INTERRUPT)
COUNTING(on_hpet, HPET_TIMER, END_OF_INTERRUPT)
COUNTING(on_apic_timer, APIC_TIMER, END_OF_INTERRUPT)
COUNTING(on_nudge, NUDGE, END_OF_INTERRUPT)
COUNTING(on_breakpoint, BREAKPOINT, )

HANDLER on_page_fault(word *frame, word error)
{
    word address;
    __asm__ volatile("mov %%cr2, %0" : "=r"(address));
    u32 page = (address - WINDOW) / PAGE % WINDOW_PAGES;
    window_table[page] = (word)window_pages + page * PAGE + PRESENT_WRITABLE;
    counts[PAGE_FAULT]++, places += *frame + error;
}

void unmap_window(void)
{
    for (u32 page = 0; page < WINDOW_PAGES; page++) {
        stir(window_table[page]), window_table[page] = 0;
        __asm__ volatile("invlpg (%0)" : : "r"((word)WINDOW + page * PAGE) : "memory");
    }
}

static void map_memory(void)
{
    window_pages = allocate(WINDOW_PAGES * PAGE);
#ifdef __x86_64__
    word *pointers = allocate(PAGE), *directories = allocate(4 * PAGE);
    page_root[0] = (word)pointers | PRESENT_WRITABLE;
    for (u32 index = 0; index < 4; index++)
        pointers[index] = (word)(directories + index * ENTRIES) | PRESENT_WRITABLE;
    word count = 4 * ENTRIES;
#else
    word *directories = page_root, count = ENTRIES;
#endif
    for (word index = 0; index < count; index++)
        directories[index] = index * ENTRIES * PAGE | LARGE | PRESENT_WRITABLE;
    directories[WINDOW / ENTRIES / PAGE] = (word)window_table | PRESENT_WRITABLE;
}

static void set_gate(u32 vector, void *handler)
{
    gates[vector].low = (word)handler, gates[vector].high = (word)handler >> 16;
    gates[vector].selector = 0x10, gates[vector].kind = 0x8e00;
}

/* Every processor comes through here. */
void set_up_processor(void)
{
    struct __attribute__((packed)) {
        u16 limit;
        void *base;
    } table = {sizeof gates - 1, gates};
    word cr0;
    __asm__ volatile("lidt %1; mov %2, %%cr3; mov %%cr0, %0" : "=r"(cr0) : "m"(table), "r"(page_root) : "memory");
    __asm__ volatile("mov %0, %%cr0; fninit" : : "r"(cr0 | 1u << 31));
    AT(u32, APIC + 0xf0) = 0x1ff;
}

void idle(void)
{
    /* Not the RTC, which takes the other way. */
    out8(0x21, 0), out8(0xa1, 1);
    rest();
}

void rest(void)
{
    __asm__ volatile("sti; hlt" ::: "memory");
}

void wake_others(void)
{
    AT(u32, APIC + 0x300) = 0xc4000 | NUDGE;
}

void put(u8 byte)
{
    out8(0x3f8, byte);
}

void power_off(void)
{
    for (;;)
        out16(PM + 4, 0x2000);
}

u32 config_read(u32 function, u32 offset)
{
    return out32(0xcf8, 1u << 31 | function << 8 | offset), in32(0xcfc);
}

void config_write(u32 function, u32 offset, u32 value)
{
    out32(0xcf8, 1u << 31 | function << 8 | offset), out32(0xcfc, value);
}

static u8 cmos(u8 index)
{
    return out8(0x70, index), in8(0x71);
}

static void poll_uart(struct device *uart)
{
    for (u8 status; (status = in8(uart->base + 5)) & 1;) {
        u8 byte = in8(uart->base);
        note(status & 0x10 ? "break" : uart->name);
        if (uart->base == 0x3f8)
            typed(byte);
        else
            stir(byte), out8(uart->base, byte);
    }
}

static void poll_chips(struct device *chips)
{
    static const char *const names[VECTORS] = {
        [BREAKPOINT] = "breakpoint", [PAGE_FAULT] = "page-fault", [PIC] = "pic",   [RTC] = "rtc",
        [HPET_TIMER] = "hpet",       [APIC_TIMER] = "apic-timer", [NUDGE] = "ipi",
    };
    for (u32 vector = 0; vector < VECTORS; vector++)
        if (counts[vector])
            stir(counts[vector]), counts[vector] = 0, note(names[vector]);
    for (u8 status; (status = in8(0x64)) & 1;)
        stir(in8(0x60)), note(status & 0x20 ? "mouse" : "keyboard");
    if (in16(PM) & 0x100)
        out16(PM, 0x100), note("power-button");
    stir(places + cmos(0xc) + in32(PM + 8) + AT(u32, HPET + 0xf0) + in8(0x40) + __builtin_ia32_rdtsc());
}

static void read_facts(struct device *chips)
{
    for (u8 index = 0; index < 10; index++)
        stir(cmos(index));
    static const u32 leaves[] = {0, 1, 4, 0xb, 0x80000001, 0x80000008};
    for (u32 index = 0; index < 12; index++) {
        u32 a = leaves[index / 2], b, c = index % 2, d;
        __asm__ volatile("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
        stir(a), stir(b), stir(c), stir(d);
    }
    out16(0x510, 0);
    if (in8(0x511) == 'Q')
        note("fw_cfg");
}

static void route(u32 pin, u32 vector)
{
    AT(u32, IO_APIC) = 0x10 + 2 * pin, AT(u32, IO_APIC + 0x10) = vector;
}

static void start_timers(void)
{
    out8(0x43, 0x34), out8(0x40, 0), out8(0x40, 0x20);
    route(8, RTC), out8(0x70, 0xa), out8(0x71, 0x2a), out8(0x70, 0xb), out8(0x71, 0x42);
    /* The third timer, periodic, on pin 20. */
    route(20, HPET_TIMER), AT(u32, HPET + 0x140) = 20 << 9 | 0x14c, AT(u32, HPET + 0x148) = 1100000;
    AT(u32, HPET + 0x10) = 1;
    AT(u32, APIC + 0x3e0) = 0xb, AT(u32, APIC + 0x320) = 1 << 17 | APIC_TIMER, AT(u32, APIC + 0x380) = 13000000;
}

void start_board(void)
{
    for (u32 line = 0; line < 16; line++)
        set_gate(PIC + line, on_pic);
    set_gate(BREAKPOINT, on_breakpoint), set_gate(PAGE_FAULT, on_page_fault), set_gate(RTC, on_rtc);
    set_gate(HPET_TIMER, on_hpet), set_gate(APIC_TIMER, on_apic_timer), set_gate(NUDGE, on_nudge);
    map_memory(), set_up_processor();

    /* Both 8259s end interrupts by themselves. PCI's interrupts are 10 and 11, and ACPI's is 9. */
    out8(0x20, 0x11), out8(0x21, PIC), out8(0x21, 4), out8(0x21, 3), out8(0x21, 0xff);
    out8(0xa0, 0x11), out8(0xa1, PIC + 8), out8(0xa1, 2), out8(0xa1, 3), out8(0xa1, 0xff);
    out8(0x4d1, 0x0e), config_write(8, 0x60, 0x0b0b0a0a), AT(u32, APIC + 0x350) = 0x700;
    config_write(0, 0x5c, 0x333333), config_write(11, 0x40, PM | 1), config_write(11, 0x80, 1), out16(PM + 2, 0x100);

    static const u16 uarts[] = {0x3f8, 0x2f8, 0x3e8, 0x2e8};
    for (const u16 *port = uarts; port < uarts + 4 && in8(*port + 5) != 0xff; port++) {
        out8(*port + 3, 3), out8(*port + 1, 1), out8(*port + 4, 0x0b);
        add_device(port == uarts ? "serial" : "other-serial", *port, poll_uart, 0);
    }
    out8(0x64, 0x60), out8(0x60, 0x47), out8(0x64, 0xd4), out8(0x60, 0xf4);
    UNTIL(in8(0x64) & 1);
    in8(0x60);
    add_device("chips", 0, poll_chips, read_facts);
    scan_pci(0xc000, 0xe0000000), attach_floppy(), start_timers();

    for (u8 *byte = real_mode; byte < real_mode_end; byte++)
        AT(u8, TRAMPOLINE + (byte - real_mode)) = *byte;
    AT(u32, APIC + 0x300) = 0xc4500, AT(u32, APIC + 0x300) = 0xc4600 | TRAMPOLINE / PAGE;
}
