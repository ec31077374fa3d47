/* A library with data that its program never touches. */
int shelf[8192] = {[4096] = 88};
