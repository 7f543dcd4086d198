"""The largest inputs that are accepted. They are far above published work, and stop mistakes before they cost."""

SIDE = 256
SITES = 4096
STATES = 16
D = 128
CHI = 4096
SAMPLES = 10**12
WALKERS = 10**6
STEPS = 10**8
WINDOW = 10**4
THREADS = 4096
SEED = 2**63 - 1
COUPLING = 1e6
STRINGS = 10**7
JOB_BYTES = 4 << 20
TABLE_BYTES = 16 << 20
STATE_BYTES = 64 << 30
