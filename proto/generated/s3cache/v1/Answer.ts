// Original file: proto/cache.proto

import type { Found as _s3cache_v1_Found, Found__Output as _s3cache_v1_Found__Output } from '../../s3cache/v1/Found.ts';
import type { StoreError as _s3cache_v1_StoreError, StoreError__Output as _s3cache_v1_StoreError__Output } from '../../s3cache/v1/StoreError.ts';
import type { Refusal as _s3cache_v1_Refusal, Refusal__Output as _s3cache_v1_Refusal__Output } from '../../s3cache/v1/Refusal.ts';
import type { BlocksReply as _s3cache_v1_BlocksReply, BlocksReply__Output as _s3cache_v1_BlocksReply__Output } from '../../s3cache/v1/BlocksReply.ts';
import type { PinReply as _s3cache_v1_PinReply, PinReply__Output as _s3cache_v1_PinReply__Output } from '../../s3cache/v1/PinReply.ts';
import type { Listing as _s3cache_v1_Listing, Listing__Output as _s3cache_v1_Listing__Output } from '../../s3cache/v1/Listing.ts';
import type { _s3cache_v1_GuessRequest_Outcome, _s3cache_v1_GuessRequest_Outcome__Output } from '../../s3cache/v1/GuessRequest.ts';
import type { AllClear as _s3cache_v1_AllClear, AllClear__Output as _s3cache_v1_AllClear__Output } from '../../s3cache/v1/AllClear.ts';
import type { Receipt as _s3cache_v1_Receipt, Receipt__Output as _s3cache_v1_Receipt__Output } from '../../s3cache/v1/Receipt.ts';
import type { Offer as _s3cache_v1_Offer, Offer__Output as _s3cache_v1_Offer__Output } from '../../s3cache/v1/Offer.ts';

export interface Answer {
  'id'?: (number);
  'found'?: (_s3cache_v1_Found | null);
  'storeError'?: (_s3cache_v1_StoreError | null);
  'refusal'?: (_s3cache_v1_Refusal | null);
  'blocks'?: (_s3cache_v1_BlocksReply | null);
  'pinned'?: (_s3cache_v1_PinReply | null);
  'listing'?: (_s3cache_v1_Listing | null);
  'guessed'?: (_s3cache_v1_GuessRequest_Outcome);
  'allClear'?: (_s3cache_v1_AllClear | null);
  'receipt'?: (_s3cache_v1_Receipt | null);
  'claimed'?: (_s3cache_v1_Offer | null);
  'termMs'?: (number);
  'kind'?: "found"|"storeError"|"refusal"|"blocks"|"pinned"|"listing"|"guessed"|"allClear"|"receipt"|"claimed"|"termMs";
}

export interface Answer__Output {
  'id': (number);
  'found'?: (_s3cache_v1_Found__Output | null);
  'storeError'?: (_s3cache_v1_StoreError__Output | null);
  'refusal'?: (_s3cache_v1_Refusal__Output | null);
  'blocks'?: (_s3cache_v1_BlocksReply__Output | null);
  'pinned'?: (_s3cache_v1_PinReply__Output | null);
  'listing'?: (_s3cache_v1_Listing__Output | null);
  'guessed'?: (_s3cache_v1_GuessRequest_Outcome__Output);
  'allClear'?: (_s3cache_v1_AllClear__Output | null);
  'receipt'?: (_s3cache_v1_Receipt__Output | null);
  'claimed'?: (_s3cache_v1_Offer__Output | null);
  'termMs'?: (number);
}
