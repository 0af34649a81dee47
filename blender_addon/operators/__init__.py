"""One file for each thing that the artist can press."""

from . import job
from .add_sample import FLESHKEYS_OT_add_sample
from .add_tension import FLESHKEYS_OT_add_tension
from .apply_preset import FLESHKEYS_OT_apply_preset
from .bake_cache import FLESHKEYS_OT_bake_cache
from .bake_correctives import FLESHKEYS_OT_bake_correctives
from .bake_drivers import FLESHKEYS_OT_bake_drivers
from .edit_touch import FLESHKEYS_OT_add_colliders, FLESHKEYS_OT_add_hand, FLESHKEYS_OT_remove_touch
from .fit_scan import FLESHKEYS_OT_fit_photo, FLESHKEYS_OT_fit_scan
from .import_landmarks import FLESHKEYS_OT_import_landmarks
from .import_take import FLESHKEYS_OT_import_take
from .install_training import FLESHKEYS_OT_install_training
from .learn import FLESHKEYS_OT_learn_muscles
from .live_link import FLESHKEYS_OT_listen, FLESHKEYS_OT_record
from .live_preview import FLESHKEYS_OT_live_preview, FLESHKEYS_OT_play_corrector
from .maintenance import (
    FLESHKEYS_OT_clear_cache,
    FLESHKEYS_OT_copy_diagnostics,
    FLESHKEYS_OT_dismiss_error,
    FLESHKEYS_OT_find_device,
)
from .pick_face import FLESHKEYS_OT_pick_face, FleshKeysRay
from .pieces import FLESHKEYS_OT_find_pieces, FLESHKEYS_OT_show_piece
from .puppet import (
    FLESHKEYS_OT_add_handles,
    FLESHKEYS_OT_fit_shape,
    FLESHKEYS_OT_release_handles,
    FLESHKEYS_OT_store_expression,
)
from .refit_keys import FLESHKEYS_OT_refit_keys
from .remove import FLESHKEYS_OT_remove
from .retarget import FLESHKEYS_OT_retarget
from .retarget_performance import FLESHKEYS_OT_retarget_performance
from .review import FLESHKEYS_OT_range_of_motion, FLESHKEYS_OT_review_keys, FLESHKEYS_OT_step_review
from .show_anatomy import FLESHKEYS_OT_show_anatomy
from .show_fit import FLESHKEYS_OT_add_marker, FLESHKEYS_OT_show_fit
from .show_problems import FLESHKEYS_OT_show_problems
from .simulate_corrective import FLESHKEYS_OT_simulate_corrective
from .train import FLESHKEYS_OT_train_corrector, FLESHKEYS_OT_train_hands, FLESHKEYS_OT_train_landmarks

__all__ = ["CLASSES", "job"]

CLASSES = (
    FLESHKEYS_OT_simulate_corrective,
    FLESHKEYS_OT_bake_cache,
    FLESHKEYS_OT_bake_correctives,
    FLESHKEYS_OT_bake_drivers,
    FLESHKEYS_OT_refit_keys,
    FLESHKEYS_OT_add_tension,
    FLESHKEYS_OT_live_preview,
    FLESHKEYS_OT_play_corrector,
    FLESHKEYS_OT_train_corrector,
    FLESHKEYS_OT_train_hands,
    FLESHKEYS_OT_train_landmarks,
    FLESHKEYS_OT_learn_muscles,
    FLESHKEYS_OT_add_handles,
    FLESHKEYS_OT_release_handles,
    FLESHKEYS_OT_store_expression,
    FLESHKEYS_OT_fit_shape,
    FLESHKEYS_OT_add_colliders,
    FLESHKEYS_OT_add_hand,
    FLESHKEYS_OT_remove_touch,
    FLESHKEYS_OT_add_sample,
    FLESHKEYS_OT_retarget,
    FLESHKEYS_OT_retarget_performance,
    FLESHKEYS_OT_fit_scan,
    FLESHKEYS_OT_fit_photo,
    FLESHKEYS_OT_show_fit,
    FLESHKEYS_OT_add_marker,
    FleshKeysRay,
    FLESHKEYS_OT_pick_face,
    FLESHKEYS_OT_find_pieces,
    FLESHKEYS_OT_show_piece,
    FLESHKEYS_OT_review_keys,
    FLESHKEYS_OT_step_review,
    FLESHKEYS_OT_range_of_motion,
    FLESHKEYS_OT_import_take,
    FLESHKEYS_OT_import_landmarks,
    FLESHKEYS_OT_listen,
    FLESHKEYS_OT_record,
    FLESHKEYS_OT_apply_preset,
    FLESHKEYS_OT_show_anatomy,
    FLESHKEYS_OT_show_problems,
    FLESHKEYS_OT_remove,
    FLESHKEYS_OT_copy_diagnostics,
    FLESHKEYS_OT_dismiss_error,
    FLESHKEYS_OT_find_device,
    FLESHKEYS_OT_clear_cache,
    FLESHKEYS_OT_install_training,
)
