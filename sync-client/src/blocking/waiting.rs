//! Turns an async call into a blocking one.

use crate::platform::native::OWN_RUNTIME;

/// Blocks the calling thread until `future` is done. Use it for the async calls that have no
/// blocking form, such as opening a provider. The tasks that they start outlive this call.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    // The caller may be a task of another runtime, which cannot run while it is blocked.
    let _context = OWN_RUNTIME.enter();
    pollster::block_on(tokio::task::unconstrained(future))
}

/// Defines methods that wait for the async method of the same name on `self.0`, which is
/// an `$inner`. They convert its value to the type that is given.
macro_rules! waiting_for {
    ($inner:ident: $(
        fn $name:ident $([$($generics:tt)*])? ($self:ident: $receiver:ty $(, $argument:ident: $type:ty)*) -> $value:ty;
    )*) => {$(
        #[doc = concat!("See [the async `", stringify!($name), "`](crate::", stringify!($inner), "::", stringify!($name), ").")]
        #[allow(clippy::needless_arbitrary_self_type, clippy::useless_conversion)]
        pub fn $name $(<$($generics)*>)? ($self: $receiver $(, $argument: $type)*) -> synclane_core::Result<$value> {
            super::waiting::block_on($self.0.$name($($argument),*)).map(Into::into)
        }
    )*};
}
pub(super) use waiting_for;
