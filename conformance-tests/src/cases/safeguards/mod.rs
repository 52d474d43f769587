mod devices;
mod sizes;
mod writes;

use self::devices::*;
use self::sizes::*;
use self::writes::*;

cases![
    the_highest_stamp_freezes_no_record,
    the_highest_stamp_blocks_no_cascade,
    a_repeated_member_name_is_rejected,
    a_borrowed_device_id_escapes_no_conflict,
    claiming_a_device_id_first_locks_nobody_out,
    small_losing_writes_get_a_bounded_answer,
    small_patches_write_a_bounded_amount,
    a_losing_group_gets_a_bounded_answer,
    a_group_of_small_patches_writes_a_bounded_amount,
    a_long_reason_is_not_repeated_for_a_whole_group,
    a_users_devices_are_capped,
    devices_go_with_their_member,
    a_device_below_the_horizon_holds_up_no_compaction,
];
