//! The two loops that must look at every row: string lengths and Variant discriminators.

/// Strings checked at once for having one length.
const RUN: usize = 8;
/// Strings passed one by one before looking for a run again.
const BETWEEN_RUNS: u64 = 64;

/// Passes up to `count` strings, and stops early at one whose length is cut or over 16,383.
/// Returns the position reached, which is beyond `input` if the last string is cut.
pub(super) fn skip_short_strings(input: &[u8], count: &mut u64) -> usize {
    let mut position = 0;
    let mut left = *count;
    'strings: while left > 0 {
        // Each length says where the next is, so a plain loop waits for memory once a string.
        // Hashes, ids and codes have equal lengths, and checking that guess does not wait.
        if let Some(&length @ ..0x80) = input.get(position) {
            let stride = usize::from(length) + 1;
            while left >= RUN as u64
                && let Some(run) = input.get(position..position + RUN * stride)
                && (1..RUN).fold(run[0] ^ length, |differs, index| differs | (run[index * stride] ^ length))
                    == 0
            {
                position += RUN * stride;
                left -= RUN as u64;
            }
        }
        let pause_at = left.saturating_sub(BETWEEN_RUNS);
        while left > pause_at {
            let Some(&low) = input.get(position) else { break 'strings };
            if low < 0x80 {
                position += 1 + usize::from(low);
            } else if let Some(&high @ ..0x80) = input.get(position + 1) {
                position += 2 + (usize::from(low & 0x7f) | usize::from(high) << 7);
            } else {
                break 'strings;
            }
            left -= 1;
        }
    }
    *count = left;
    position
}

/// Adds to `counts` how often each member is chosen. False if a byte is neither a member nor `null`.
pub(super) fn count_discriminators(bytes: &[u8], null: u8, counts: &mut [u64]) -> bool {
    /// Up to here, a vectorized pass for each member beats one pass that counts in memory.
    const FEW_MEMBERS: usize = 16;

    if counts.len() <= FEW_MEMBERS {
        let mut known = occurrences(bytes, null);
        for (member, count) in counts.iter_mut().enumerate() {
            let found = occurrences(bytes, member as u8);
            *count += found;
            known += found;
        }
        return known == bytes.len() as u64;
    }
    for &byte in bytes {
        match counts.get_mut(usize::from(byte)) {
            Some(count) => *count += 1,
            None if byte == null => {}
            None => return false,
        }
    }
    true
}

fn occurrences(bytes: &[u8], wanted: u8) -> u64 {
    // A chunk's count fits a byte, which lets the compiler use the narrowest lanes.
    let in_chunk = |chunk: &[u8]| chunk.iter().fold(0u8, |count, &byte| count + u8::from(byte == wanted));
    let (chunks, tail) = bytes.as_chunks::<128>();
    chunks.iter().map(|chunk| u64::from(in_chunk(chunk))).sum::<u64>() + u64::from(in_chunk(tail))
}
