//! The Report of draft-ietf-ppm-dap-18, "Uploading Reports", with the `hpke` crate.
//!
//! These messages are written out here because no release of `janus_messages` speaks draft 18.

use crate::{Hex, Share, Vdaf};
use anyhow::{ensure, Context, Result};
use hpke::{aead::AesGcm128, kdf::HkdfSha256, kem::X25519HkdfSha256 as Kem};
use hpke::{Deserializable, OpModeR, OpModeS, Serializable};
use prio::codec::Encode;
use prio::vdaf::Client;
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Task {
    id: Hex,
    info: Hex,
    leader: String,
    helper: String,
    time_precision: u64,
    min_batch_size: u64,
    bits: u16,
}

/// `opaque data<..>`, with a length of `width` bytes.
fn opaque(width: usize, data: &[u8]) -> Vec<u8> {
    [&(data.len() as u64).to_be_bytes()[8 - width..], data].concat()
}

fn take<'a>(input: &mut &'a [u8], size: usize) -> Result<&'a [u8]> {
    input.split_off(..size).context("a message is cut short")
}

fn take_opaque<'a>(input: &mut &'a [u8], width: usize) -> Result<&'a [u8]> {
    let digits = take(input, width)?.iter();
    take(input, digits.fold(0, |n, &b| n << 8 | usize::from(b)))
}

fn hpke_info(agg_id: usize) -> Vec<u8> {
    [b"dap-18 input share".as_slice(), &[1, 2 + agg_id as u8]].concat()
}

impl Task {
    fn aad(&self, metadata: &[u8], public_share: &[u8]) -> Vec<u8> {
        [
            &self.id.0[..],
            &opaque(1, &self.info.0),
            &opaque(2, self.leader.as_bytes()),
            &opaque(2, self.helper.as_bytes()),
            &self.time_precision.to_be_bytes(),
            &self.min_batch_size.to_be_bytes(),
            &[2],                // batch_mode: leader_selected
            &opaque(2, &[]),     // batch_config
            &6u32.to_be_bytes(), // vdaf_type: Poplar1
            &opaque(2, &self.bits.to_be_bytes()),
            &opaque(2, &[]), // extensions
            metadata,
            &opaque(4, public_share),
        ]
        .concat()
    }

    pub fn seal(&self, config_lists: &[Hex; 2], measurement: &Hex, time: u64) -> Result<Hex> {
        let bits = usize::from(self.bits);
        let id: [u8; 16] = rand::random();
        let ctx = [b"dap-18".as_slice(), &self.id.0].concat();
        let (public, inputs) = Vdaf::new(bits).shard(&ctx, &measurement.input(bits), &id)?;
        let public = public.get_encoded()?;
        let metadata = [&id[..], &time.to_be_bytes(), &opaque(2, &[])].concat();
        let mut report = [&metadata[..], &opaque(4, &public)].concat();
        for (agg_id, list) in config_lists.iter().enumerate() {
            let mut config = take_opaque(&mut &list.0[..], 2)?;
            let config_id = take(&mut config, 1)?;
            let suite = take(&mut config, 6)?;
            ensure!(suite == [0, 0x20, 0, 1, 0, 1], "not the mandatory suite");
            let key = Deserializable::from_bytes(take_opaque(&mut config, 2)?)?;
            let (enc, payload) = hpke::single_shot_seal::<AesGcm128, HkdfSha256, Kem, _>(
                &OpModeS::Base,
                &key,
                &hpke_info(agg_id),
                &[opaque(2, &[]), opaque(4, &inputs[agg_id].get_encoded()?)].concat(),
                &self.aad(&metadata, &public),
                &mut rand::rng(),
            )?;
            report.extend([config_id, &opaque(2, &enc.to_bytes()), &opaque(4, &payload)].concat());
        }
        Ok(Hex(report))
    }

    pub fn open(&self, agg_id: usize, secret: &[u8], mut report: &[u8]) -> Result<Share> {
        let input = &mut report;
        let id_and_time = take(input, 24)?;
        let metadata = [id_and_time, &opaque(2, take_opaque(input, 2)?)].concat();
        let public = take_opaque(input, 4)?;
        let mut ciphertexts = Vec::new();
        for _ in 0..2 {
            take(input, 1)?;
            ciphertexts.push((take_opaque(input, 2)?, take_opaque(input, 4)?));
        }
        ensure!(input.is_empty(), "trailing bytes after the report");
        let (enc, payload) = ciphertexts[agg_id];
        let plaintext = hpke::single_shot_open::<AesGcm128, HkdfSha256, Kem>(
            &OpModeR::Base,
            &Deserializable::from_bytes(secret)?,
            &Deserializable::from_bytes(enc)?,
            &hpke_info(agg_id),
            payload,
            &self.aad(&metadata, public),
        )?;
        let input = &mut &plaintext[..];
        ensure!(take_opaque(input, 2)?.is_empty(), "a private extension");
        let input_share = take_opaque(input, 4)?;
        ensure!(input.is_empty(), "trailing bytes after the input share");
        Ok(Share {
            nonce: Hex(id_and_time[..16].to_vec()),
            public_share: Hex(public.to_vec()),
            input_share: Hex(input_share.to_vec()),
        })
    }
}
