//! Frames on a stream of bytes: each is its length, in four bytes, and its contents.

use std::io;

use bytes::{BufMut, Bytes, BytesMut};

use super::MAX_FRAME_BYTES;

const PREFIX_BYTES: usize = size_of::<u32>();

/// Up to this size, copying a frame next to its neighbours is cheaper than a chunk of its own.
const MAX_COPIED_BYTES: usize = 4 << 10;

pub(super) fn check_length(bytes: usize) -> io::Result<()> {
    if bytes > MAX_FRAME_BYTES {
        let message = format!("a frame of {bytes} bytes exceeds the limit of {MAX_FRAME_BYTES}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, message));
    }
    Ok(())
}

/// The chunks to write for some frames. A frame that is too long is left for the reader to refuse.
pub(super) fn encode(frames: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
    let (mut chunks, mut copied) = (Vec::new(), BytesMut::new());
    for frame in frames {
        let is_small = frame.len() <= MAX_COPIED_BYTES;
        copied.reserve(PREFIX_BYTES + if is_small { frame.len() } else { 0 });
        copied.put_u32_le(frame.len().try_into().unwrap_or(u32::MAX));
        if is_small {
            copied.put_slice(&frame);
        } else {
            chunks.extend([copied.split().freeze(), frame]);
        }
    }
    if !copied.is_empty() {
        chunks.push(copied.freeze());
    }
    chunks
}

/// Finds the frames in a stream, however that is cut.
///
/// Each frame is copied to an allocation of its own size, so that one which is kept for long does not
/// pin the packets that it came in. The allocation grows with what has arrived, whatever the prefix says.
#[derive(Default)]
pub(super) struct Decoder {
    prefix: [u8; PREFIX_BYTES],
    prefix_filled: usize,
    contents: Vec<u8>,
}

impl Decoder {
    /// Takes bytes off `input` until a frame is whole, or none are left.
    pub fn decode(&mut self, input: &mut &[u8]) -> io::Result<Option<Bytes>> {
        let prefix = take(input, PREFIX_BYTES - self.prefix_filled);
        self.prefix[self.prefix_filled..][..prefix.len()].copy_from_slice(prefix);
        self.prefix_filled += prefix.len();
        if self.prefix_filled < PREFIX_BYTES {
            return Ok(None);
        }
        let length = u32::from_le_bytes(self.prefix) as usize;
        check_length(length)?;

        let filled = self.contents.len();
        let more = take(input, length - filled);
        if filled + more.len() > self.contents.capacity() {
            self.contents.reserve_exact(length.min(2 * (filled + more.len())) - filled);
        }
        self.contents.extend_from_slice(more);
        Ok((self.contents.len() == length).then(|| std::mem::take(self).contents.into()))
    }
}

fn take<'a>(input: &mut &'a [u8], at_most: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(at_most.min(input.len()));
    *input = rest;
    taken
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn random_frame(rng: &mut StdRng) -> Bytes {
        let near = [0, 200, MAX_COPIED_BYTES - 1, 3 * MAX_COPIED_BYTES][rng.random_range(0..4)];
        let mut frame = vec![0; near + rng.random_range(0..3)];
        rng.fill(&mut frame[..]);
        frame.into()
    }

    #[test]
    fn any_start_of_a_stream_gives_its_whole_frames_however_it_is_cut() {
        for seed in 0..300 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut frames: Vec<_> =
                (0..rng.random_range(0..12)).map(|_| random_frame(&mut rng)).collect();
            let mut stream = encode(frames.clone()).concat();
            if rng.random_bool(0.5) {
                stream.truncate(rng.random_range(0..=stream.len()));
                let mut end = 0;
                frames.retain(|frame| {
                    end += PREFIX_BYTES + frame.len();
                    end <= stream.len()
                });
            }

            let (mut decoder, mut decoded, mut rest) = (Decoder::default(), vec![], &stream[..]);
            while !rest.is_empty() {
                let longest = [3, 1500, 30_000][rng.random_range(0..3)];
                let mut piece = take(&mut rest, rng.random_range(0..=longest));
                while let Some(frame) = decoder.decode(&mut piece).unwrap() {
                    decoded.push(frame);
                }
                assert!(piece.is_empty(), "seed {seed}");
            }
            assert!(decoded == frames, "seed {seed}");
        }
    }

    #[test]
    fn fuzzed_frames_of_packets() {
        use crate::encoding;
        use crate::peer::Packet;

        // Each kind of packet, with all its numbers 0 or 1 and as many elements in each list.
        let starts =
            (0..32).flat_map(|kind| [0, 1].map(|rest| [&[kind], &[rest; 200][..]].concat()));
        let packets = starts.filter_map(|bytes| encoding::decode::<Packet>(&bytes).ok());
        let samples = packets.map(|packet| encode([encoding::encode(&packet)]).concat());
        crescando_fuzz::fuzz(50_000, samples.collect(), |mut stream| {
            let Ok(Some(frame)) = Decoder::default().decode(&mut stream) else { return false };
            let Ok(packet) = encoding::decode::<Packet>(&frame) else { return false };
            let written = encoding::encode(&packet);
            assert_eq!(encoding::encode(&encoding::decode::<Packet>(&written).unwrap()), written);
            true
        });
    }

    #[test]
    fn small_frames_share_a_chunk_and_a_large_one_is_not_copied() {
        let large = Bytes::from(vec![7; MAX_COPIED_BYTES + 1]);
        let chunks = encode(["ab".into(), Bytes::new(), large.clone()]);
        assert_eq!(chunks[0], b"\x02\0\0\0ab\0\0\0\0\x01\x10\0\0"[..]);
        assert_eq!((chunks.len(), chunks[1].as_ptr()), (2, large.as_ptr()));
    }

    #[test]
    fn memory_follows_the_bytes_and_not_the_prefix() {
        let mut decoder = Decoder::default();
        let prefix = (MAX_FRAME_BYTES as u32).to_le_bytes();
        assert_eq!(decoder.decode(&mut &prefix[..]).unwrap(), None);
        for pieces in 1..100 {
            assert_eq!(decoder.decode(&mut &[0; 1000][..]).unwrap(), None);
            assert!(decoder.contents.capacity() <= 2 * 1000 * pieces);
        }
    }

    #[test]
    fn a_prefix_past_the_limit_is_refused() {
        let prefix = (MAX_FRAME_BYTES as u32 + 1).to_le_bytes();
        let error = Decoder::default().decode(&mut &prefix[..]).unwrap_err();
        assert!(error.to_string().contains("exceeds the limit"), "{error}");
    }
}
