/* Says one word, and crashes if its command line ends in "crash". */
#include <windows.h>

void start(void) {
    const char *line = GetCommandLineA();
    DWORD written;
    WriteFile(GetStdHandle(STD_OUTPUT_HANDLE), "<windows>\n", 10, &written, NULL);
    Sleep(100);
    if (line[lstrlenA(line) - 1] == 'h') *(volatile int *)8 = 1;
    ExitProcess(0);
}
