//! One side of a batch. Each message is the live reports' verifier shares, joined in order.

use crate::{Hex, Share, Vdaf};
use anyhow::{bail, ensure, Context, Result};
use prio::codec::{Decode, Encode, ParameterizedDecode};
use prio::vdaf::poplar1::{
    Poplar1AggregationParam as Param, Poplar1FieldVec as FieldVec, Poplar1InputShare,
    Poplar1PublicShare, Poplar1VerifierState as State,
};
use prio::vdaf::{Aggregator as _, Collector, VerifyTransition};
use serde::Deserialize;
use std::io::Cursor;

#[derive(Deserialize)]
pub struct Setup {
    bits: usize,
    agg_id: usize,
    verify_key: Hex,
    ctx: Hex,
    shares: Vec<Share>,
}

pub struct Aggregator {
    vdaf: Vdaf,
    agg_id: usize,
    verify_key: [u8; 32],
    ctx: Vec<u8>,
    live: Vec<([u8; 16], Poplar1PublicShare, Poplar1InputShare<32>)>,
    rejected: Vec<Hex>,
    params: Vec<Param>,
    round: Vec<(State, FieldVec)>,
    agg_share: Option<FieldVec>,
}

impl Aggregator {
    pub fn new(setup: Setup) -> Result<Self> {
        let vdaf = Vdaf::new(setup.bits);
        let mut live = Vec::new();
        for share in &setup.shares {
            live.push((
                share.nonce.array()?,
                Poplar1PublicShare::get_decoded_with_param(&vdaf, &share.public_share.0)?,
                Poplar1InputShare::get_decoded_with_param(
                    &(&vdaf, setup.agg_id),
                    &share.input_share.0,
                )?,
            ));
        }
        Ok(Self {
            vdaf,
            agg_id: setup.agg_id,
            verify_key: setup.verify_key.array()?,
            ctx: setup.ctx.0,
            live,
            rejected: Vec::new(),
            params: Vec::new(),
            round: Vec::new(),
            agg_share: None,
        })
    }

    fn param(&self) -> Result<&Param> {
        self.params.last().context("no level was sketched")
    }

    fn message(&self) -> Result<Hex> {
        let mut bytes = Vec::new();
        for (_, share) in &self.round {
            share.encode(&mut bytes)?;
        }
        Ok(Hex(bytes))
    }

    /// Each live report's next step, or None where it failed verification.
    fn advance(&mut self, peer: &[u8]) -> Result<Vec<Option<VerifyTransition<Vdaf, 32, 16>>>> {
        let mut cursor = Cursor::new(peer);
        let mut steps = Vec::new();
        for (state, ours) in std::mem::take(&mut self.round) {
            let mut shares = [ours, FieldVec::decode_with_param(&state, &mut cursor)?];
            shares.rotate_left(self.agg_id);
            let message = self
                .vdaf
                .verifier_shares_to_message(&self.ctx, self.param()?, shares);
            steps.push(match message {
                Ok(message) => Some(self.vdaf.verify_next(&self.ctx, state, message)?),
                Err(_) => None,
            });
        }
        ensure!(cursor.position() == peer.len() as u64, "trailing bytes");
        Ok(steps)
    }

    pub fn sketch(&mut self, param: &[u8]) -> Result<Hex> {
        let param = Param::get_decoded(param)?;
        ensure!(
            Vdaf::is_agg_param_valid(&param, &self.params),
            "invalid aggregation parameter"
        );
        self.round.clear();
        for (nonce, public, input) in &self.live {
            self.round.push(self.vdaf.verify_init(
                &self.verify_key,
                &self.ctx,
                self.agg_id,
                &param,
                nonce,
                public,
                input,
            )?);
        }
        self.params.push(param);
        self.message()
    }

    pub fn check(&mut self, peer: &[u8]) -> Result<Hex> {
        for step in self.advance(peer)? {
            match step {
                Some(VerifyTransition::Continue(state, share)) => self.round.push((state, share)),
                _ => bail!("the first round cannot end verification"),
            }
        }
        self.message()
    }

    /// The aggregate share, and the nonces of all reports rejected so far.
    pub fn finish(&mut self, peer: &[u8]) -> Result<(Hex, Vec<Hex>)> {
        let steps = self.advance(peer)?;
        let mut outputs = Vec::new();
        for (report, step) in std::mem::take(&mut self.live).into_iter().zip(steps) {
            match step {
                Some(VerifyTransition::Finish(output)) => {
                    outputs.push(output);
                    self.live.push(report);
                }
                Some(VerifyTransition::Continue(..)) => bail!("there is no third round"),
                None => self.rejected.push(Hex(report.0.to_vec())),
            }
        }
        let share = self.vdaf.aggregate(self.param()?, outputs)?;
        Ok((
            Hex::of(self.agg_share.insert(share))?,
            self.rejected.clone(),
        ))
    }

    pub fn unshard(&self, peer: &[u8]) -> Result<Vec<u64>> {
        let param = self.param()?;
        let ours = self.agg_share.clone().context("no level was finished")?;
        let theirs = FieldVec::get_decoded_with_param(&(&self.vdaf, param), peer)?;
        Ok(self.vdaf.unshard(param, [ours, theirs], self.live.len())?)
    }
}
