/* A placeholder. The Makefile links this file only once trykernel has replaced it. */
int main(void)
{
    return 0;
}
