"""Size limits, far above real use, so that a slip of the finger fails at once instead of filling memory."""

MAX_USERS = 20_000
MAX_STEPS = 100_000
MAX_SITES = 2_000
MAX_CANDIDATES = 256
MAX_ENVS = 16_384
MAX_DELAY_STEPS = 100  # of reports, and of a link's set-up
MAX_QUEUED_FILES = 2**24  # the room in all queues of one network
MAX_SEED = 2**63 - 1
MAX_BATCH_BYTES = 8 * 2**30  # the state of one batch of environments
MAX_MAP_VALUES = 100_000_000  # the gains of a radio map: sites × cells
MAX_FILE_BYTES = 2 * 2**30  # an input file, unpacked

FIRST_TRAINING_SEED = 1_000_000  # lower seeds are kept for evaluation
SCORING_SEEDS = range(100)  # the benchmark's
VALIDATION_SEEDS = range(
    FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + 100
)  # for tuning; `train` never learns on them
