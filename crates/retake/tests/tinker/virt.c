/* The virt board's own devices, its interrupts and its paging. */
#include "tinker.h"

#define GICD 0x8000000
#define GICC 0x8010000
#define UART 0x9000000
#define RTC 0x9010000
#define GPIO 0x9030000
#define VIRTIO 0xa000000
#define ECAM 0x3f000000
#define READ(name) ({ word value; __asm__ volatile("mrs %0, " name : "=r"(value)); value; })
#define WRITE(name, value) ({ __asm__ volatile("msr " name ", %0; isb" : : "r"((word)(value)) : "memory"); })

enum { NUDGE = 1, VIRTUAL_TIMER = 27, PHYSICAL_TIMER = 30, FIRST_SPI = 32, SPURIOUS = 1023, BUTTON = 8 };
enum { BLOCK = 0x401, TABLE = 3, NORMAL_PAGE = 0x407, NORMAL = 4 };
enum { BREAKPOINTS, PAGE_FAULTS, NUDGES, TIMERS, DEVICES, CAUSES };

extern u8 start[], vectors[];
static word root[512] __attribute__((aligned(PAGE)));
static volatile word *window_table;
static u8 *window_pages;
/* Handlers only count, and keep where they struck. */
static volatile u32 counts[CAUSES], places;

static void psci(word function, word first, word second)
{
    register word x0 __asm__("x0") = function, x1 __asm__("x1") = first, x2 __asm__("x2") = second;
    __asm__ volatile("hvc 0" : "+r"(x0), "+r"(x1), "+r"(x2) : : "x3", "memory");
}

__attribute__((target("general-regs-only"))) void on_exception(void)
{
    places = places * 33 + READ("elr_el1") + READ("esr_el1");
    if (READ("esr_el1") >> 26 == 0x3c) {
        counts[BREAKPOINTS]++, WRITE("elr_el1", READ("elr_el1") + 4);
    } else {
        u32 page = (READ("far_el1") - WINDOW) / PAGE % WINDOW_PAGES;
        counts[PAGE_FAULTS]++, window_table[page] = (word)window_pages + page * PAGE + NORMAL_PAGE;
    }
}

/* A device's line stays masked until the main loop has served it. */
__attribute__((target("general-regs-only"))) void on_interrupt(void)
{
    u32 name = AT(u32, GICC + 0xc), line = name & SPURIOUS;
    places = places * 33 + READ("elr_el1") + name;
    if (line == SPURIOUS)
        return;
    if (line == VIRTUAL_TIMER)
        WRITE("cntv_tval_el0", READ("cntfrq_el0") / 150);
    if (line == PHYSICAL_TIMER)
        WRITE("cntp_tval_el0", READ("cntfrq_el0") / 70);
    if (line >= FIRST_SPI)
        AT(u32, GICD + 0x180 + line / 32 * 4) = 1u << line % 32;
    counts[line == NUDGE ? NUDGES : line < FIRST_SPI ? TIMERS : DEVICES]++;
    AT(u32, GICC + 0x10) = name;
}

void unmap_window(void)
{
    for (u32 page = 0; page < WINDOW_PAGES; page++)
        stir(window_table[page]), window_table[page] = 0;
    __asm__ volatile("dsb ish; tlbi vmalle1is; dsb ish; isb" ::: "memory");
}

/* Every processor comes through here. */
void set_up_processor(void)
{
    WRITE("vbar_el1", vectors), WRITE("mair_el1", 0xff00), WRITE("tcr_el1", 1 << 23 | 25), WRITE("ttbr0_el1", root);
    WRITE("sctlr_el1", READ("sctlr_el1") | 0x1005);
    AT(u32, GICD + 0x100) = 1 << NUDGE | 1 << VIRTUAL_TIMER | 1 << PHYSICAL_TIMER;
    AT(u32, GICC + 4) = 0xff, AT(u32, GICC) = 1;
}

void idle(void)
{
    AT(u32, GICD + 0x104) = AT(u32, GICD + 0x108) = ~0u;
    rest();
}

void rest(void)
{
    __asm__ volatile("msr daifclr, 2; wfi" ::: "memory");
}

void wake_others(void)
{
    AT(u32, GICD + 0xf00) = 1 << 24 | NUDGE;
}

void put(u8 byte)
{
    AT(u8, UART) = byte;
}

void power_off(void)
{
    psci(0x84000008, 0, 0);
}

u32 config_read(u32 function, u32 offset)
{
    return AT(u32, ECAM + function * PAGE + offset);
}

void config_write(u32 function, u32 offset, u32 value)
{
    AT(u32, ECAM + function * PAGE + offset) = value;
}

static void poll_uart(struct device *uart)
{
    while (!(AT(u32, UART + 0x18) & 0x10)) {
        u32 data = AT(u32, UART);
        note(data & 0x400 ? "break" : uart->name), typed(data);
    }
    AT(u32, UART + 0x44) = ~0u;
}

static void poll_chips(struct device *chips)
{
    static const char *const names[] = {"breakpoint", "page-fault", "ipi", "generic-timer", "gic"};
    for (u32 cause = 0; cause < CAUSES; cause++)
        if (counts[cause])
            stir(counts[cause]), counts[cause] = 0, note(names[cause]);
    if (AT(u32, GPIO + 0x414) & BUTTON)
        AT(u32, GPIO + 0x41c) = BUTTON, note("power-button");
    if (AT(u32, RTC + 0x14) & 1)
        AT(u32, RTC + 0x1c) = 1, note("pl031");
    stir(places + AT(u32, RTC) + READ("cntvct_el0"));
}

static void set_alarm(struct device *chips)
{
    if (AT(u32, RTC + 4) < AT(u32, RTC))
        AT(u32, RTC + 4) = AT(u32, RTC) + 1, AT(u32, RTC + 0x10) = 1;
}

void start_board(void)
{
    word *directory = allocate(PAGE);
    window_table = allocate(PAGE), window_pages = allocate(WINDOW_PAGES * PAGE);
    root[0] = BLOCK, root[1] = 1 << 30 | BLOCK | NORMAL, root[WINDOW >> 30] = (word)directory | TABLE;
    directory[0] = (word)window_table | TABLE;
    set_up_processor();
    for (u32 line = FIRST_SPI; line < FIRST_SPI + 64; line++)
        AT(u8, GICD + 0x800 + line) = 1;
    AT(u32, GICD) = 1;

    AT(u32, UART + 0x2c) = 0x70, AT(u32, UART + 0x30) = 0x301, AT(u32, UART + 0x38) = 0x50;
    AT(u32, GPIO + 0x40c) = BUTTON, AT(u32, GPIO + 0x410) = BUTTON;
    add_device("pl011", UART, poll_uart, 0), add_device("chips", 0, poll_chips, set_alarm);
    for (word base = VIRTIO; base < VIRTIO + 32 * 0x200; base += 0x200)
        if (AT(u32, base + 8))
            attach_virtio(AT(u32, base + 8), MMIO, base);
    scan_pci(0x1000, 0x10000000);
    WRITE("cntv_tval_el0", 1000), WRITE("cntv_ctl_el0", 1), WRITE("cntp_tval_el0", 2000), WRITE("cntp_ctl_el0", 1);
    for (word processor = 1; processor < 8; processor++)
        psci(0xc4000003, processor, (word)start);
}
