//! The choice of the SIMD instruction set, which is made once for each process.

use std::sync::OnceLock;

use pulp::Arch;

/// The widest instruction set that the processor has and `NEARPOINT_SIMD` allows.
#[inline]
pub(crate) fn arch() -> Arch {
    static CHOSEN: OnceLock<Arch> = OnceLock::new();
    *CHOSEN.get_or_init(|| capped(&std::env::var("NEARPOINT_SIMD").unwrap_or_default()))
}

/// The token for AVX2 instructions, if the chosen set is AVX2 or AVX-512.
#[cfg(target_arch = "x86_64")]
#[inline]
pub(crate) fn avx2() -> Option<pulp::x86::V3> {
    match arch() {
        Arch::V4(simd) => Some(*simd),
        Arch::V3(simd) => Some(simd),
        _ => None,
    }
}

/// The number of `f64` in a register of the chosen instruction set.
#[pulp::with_simd(lanes = arch())]
#[inline(always)]
pub(crate) fn lanes_with<S: pulp::Simd>(_simd: S) -> usize {
    S::F64_LANES
}

/// The widest available instruction set up to `cap`. Any value but "scalar" or "avx2" is no limit.
fn capped(cap: &str) -> Arch {
    match cap.trim().to_ascii_lowercase().as_str() {
        "scalar" => Arch::Scalar,
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        "avx2" => pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3),
        _ => Arch::new(),
    }
}

/// The instruction set of this crate's kernels: `"avx512"`, `"avx2"`, `"neon"` or `"scalar"`.
///
/// It is the widest that the processor has, unless the environment variable `NEARPOINT_SIMD` is
/// `avx2` or `scalar` at the first call into the crate.
///
/// # Example
///
/// ```
/// assert!(["avx512", "avx2", "neon", "scalar"].contains(&nearpoint::instruction_set()));
/// ```
pub fn instruction_set() -> &'static str {
    match arch() {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Arch::V4(_) => "avx512",
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Arch::V3(_) => "avx2",
        #[cfg(target_arch = "aarch64")]
        Arch::Neon(_) => "neon",
        _ => "scalar",
    }
}

/// Calls `check(simd, arguments…)` with the token of every instruction set that the processor has.
#[cfg(test)]
macro_rules! for_each_instruction_set {
    ($check:ident $(, $argument:expr)*) => {{
        $check(pulp::Scalar $(, $argument)*);
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        {
            pulp::x86::V3::try_new().inspect(|&simd| $check(simd $(, $argument)*));
            pulp::x86::V4::try_new().inspect(|&simd| $check(simd $(, $argument)*));
        }
        #[cfg(target_arch = "aarch64")]
        $check(pulp::aarch64::Neon::try_new().expect("aarch64 has NEON") $(, $argument)*);
    }};
}
#[cfg(test)]
pub(crate) use for_each_instruction_set;
