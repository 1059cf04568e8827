//! What goes over one stream: a lane's frames, or one call.
//!
//! A request is two frames: its lane, and its contents. An answer is a frame with the number of pieces,
//! and a frame for each. The count is needed because quinn ends a stream that is dropped half written
//! just as it ends a whole one.

use std::io;

use bytes::{Buf, Bytes};
use quinn::{Connection, RecvStream, SendStream};

use crate::transport::frame::{Decoder, encode};
use crate::transport::{Handler, Lane};

pub fn prioritize(stream: &SendStream, lane: Lane) -> io::Result<()> {
    Ok(stream.set_priority(-(lane as i32))?)
}

pub async fn write(
    stream: &mut SendStream,
    frames: impl IntoIterator<Item = Bytes>,
) -> io::Result<()> {
    Ok(stream.write_all_chunks(&mut encode(frames)).await?)
}

pub struct Reader {
    stream: RecvStream,
    decoder: Decoder,
    unread: Bytes,
}

impl Reader {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, decoder: Decoder::default(), unread: Bytes::new() }
    }

    /// The next whole frame, or `None` at the end of the stream.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            let mut rest = &self.unread[..];
            let frame = self.decoder.decode(&mut rest)?;
            self.unread.advance(self.unread.len() - rest.len());
            if frame.is_some() {
                return Ok(frame);
            }
            let Some(chunk) = self.stream.read_chunk(usize::MAX, true).await? else {
                return Ok(None);
            };
            self.unread = chunk.bytes;
        }
    }

    /// All frames up to the end. Dropping a stream before that would cost a packet to say so.
    async fn all(mut self) -> io::Result<Vec<Bytes>> {
        let mut frames = Vec::new();
        while let Some(frame) = self.next().await? {
            frames.push(frame);
        }
        Ok(frames)
    }
}

/// Dropping the future tells the peer to stop sending, which is how it learns that the call is off.
pub async fn ask(connection: &Connection, lane: Lane, request: Bytes) -> io::Result<Vec<Bytes>> {
    let (mut send, receive) = connection.open_bi().await?;
    prioritize(&send, lane)?;
    write(&mut send, [Bytes::from(vec![lane as u8]), request]).await?;
    send.finish()?;
    let mut pieces = Reader::new(receive).all().await?;
    if pieces.first().is_none_or(|count| *count != count_frame(pieces.len() - 1)) {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the answer was cut short"));
    }
    pieces.remove(0);
    Ok(pieces)
}

pub async fn answer(
    mut send: SendStream,
    receive: RecvStream,
    handler: &dyn Handler,
) -> io::Result<()> {
    let cut_short = || io::Error::new(io::ErrorKind::UnexpectedEof, "the request was cut short");
    let frames = Reader::new(receive).all().await?;
    let [lane, request] = frames.try_into().map_err(|_| cut_short())?;
    let lane = Lane::ALL.into_iter().find(|it| *lane == [*it as u8]).ok_or_else(cut_short)?;
    prioritize(&send, lane)?;
    let pieces = tokio::select! {
        biased;
        pieces = handler.answer(request) => pieces,
        _ = send.stopped() => return Ok(()),
    };
    write(&mut send, [count_frame(pieces.len())].into_iter().chain(pieces)).await?;
    Ok(send.finish()?)
}

fn count_frame(pieces: usize) -> Bytes {
    Bytes::copy_from_slice(&(pieces as u64).to_le_bytes())
}
