//! The one call of zstd that its safe wrapper lacks. The wrapper's own trainer takes ten megabytes,
//! which a small cache does not have.

use zstd_safe::zstd_sys as sys;

/// Trains a dictionary of up to `len` bytes on samples that lie one after another in `bytes`. `None`
/// if they are too few, or the system refuses memory.
pub(crate) fn train(bytes: &[u8], lens: &[usize], len: usize, level: i32) -> Option<Vec<u8>> {
    let total = lens.iter().try_fold(0_usize, |total, &len| total.checked_add(len))?;
    let count = u32::try_from(lens.len()).ok().filter(|_| total <= bytes.len())?;
    let mut dictionary = vec![0; len];
    let parameters = sys::ZDICT_fastCover_params_t {
        // The dictionary is made of pieces of `k` bytes, chosen by how common their runs of `d` bytes
        // are. Runs are counted in a table of 2^`f` places.
        k: 1000,
        d: 8,
        f: 15,
        steps: 0,
        nbThreads: 0,
        splitPoint: 1.0,
        accel: 1,
        shrinkDict: 0,
        shrinkDictMaxRegression: 0,
        zParams: sys::ZDICT_params_t { compressionLevel: level, notificationLevel: 0, dictID: 0 },
    };
    // SAFETY: it writes at most `len` bytes of `dictionary`, and reads `count` lengths and that many
    // samples, whose sum has been checked against `bytes`. It keeps no pointer.
    let written = unsafe {
        let (to, from) = (dictionary.as_mut_ptr().cast(), bytes.as_ptr().cast());
        sys::ZDICT_trainFromBuffer_fastCover(to, len, from, lens.as_ptr(), count, parameters)
    };
    // An error is a number near the top of the range.
    dictionary.truncate(written);
    (written <= len).then_some(dictionary)
}
