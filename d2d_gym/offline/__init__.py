"""Any policy's episodes as a Minari dataset, for offline RL."""

from d2d_gym.errors import require

require("minari", "offline")
require("h5py", "offline")

from d2d_gym.offline.networks import export_dataset  # noqa: E402
from d2d_gym.offline.play import Step  # noqa: E402, F401
from d2d_gym.offline.recover import OneUser, stored_env, stored_user_env  # noqa: E402
from d2d_gym.offline.storage import FORMAT_VERSION  # noqa: E402, F401
from d2d_gym.offline.users import export_per_user  # noqa: E402

__all__ = ["OneUser", "export_dataset", "export_per_user", "stored_env", "stored_user_env"]
