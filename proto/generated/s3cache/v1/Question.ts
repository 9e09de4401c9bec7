// Original file: proto/cache.proto

import type { ReadRequest as _s3cache_v1_ReadRequest, ReadRequest__Output as _s3cache_v1_ReadRequest__Output } from '../../s3cache/v1/ReadRequest.ts';
import type { BlocksRequest as _s3cache_v1_BlocksRequest, BlocksRequest__Output as _s3cache_v1_BlocksRequest__Output } from '../../s3cache/v1/BlocksRequest.ts';
import type { ForgetRequest as _s3cache_v1_ForgetRequest, ForgetRequest__Output as _s3cache_v1_ForgetRequest__Output } from '../../s3cache/v1/ForgetRequest.ts';
import type { PinRequest as _s3cache_v1_PinRequest, PinRequest__Output as _s3cache_v1_PinRequest__Output } from '../../s3cache/v1/PinRequest.ts';
import type { ListRequest as _s3cache_v1_ListRequest, ListRequest__Output as _s3cache_v1_ListRequest__Output } from '../../s3cache/v1/ListRequest.ts';
import type { SettleRequest as _s3cache_v1_SettleRequest, SettleRequest__Output as _s3cache_v1_SettleRequest__Output } from '../../s3cache/v1/SettleRequest.ts';
import type { GuessRequest as _s3cache_v1_GuessRequest, GuessRequest__Output as _s3cache_v1_GuessRequest__Output } from '../../s3cache/v1/GuessRequest.ts';
import type { AllClearRequest as _s3cache_v1_AllClearRequest, AllClearRequest__Output as _s3cache_v1_AllClearRequest__Output } from '../../s3cache/v1/AllClearRequest.ts';
import type { Offer as _s3cache_v1_Offer, Offer__Output as _s3cache_v1_Offer__Output } from '../../s3cache/v1/Offer.ts';
import type { ClaimRequest as _s3cache_v1_ClaimRequest, ClaimRequest__Output as _s3cache_v1_ClaimRequest__Output } from '../../s3cache/v1/ClaimRequest.ts';
import type { RenewRequest as _s3cache_v1_RenewRequest, RenewRequest__Output as _s3cache_v1_RenewRequest__Output } from '../../s3cache/v1/RenewRequest.ts';

export interface Question {
  'id'?: (number);
  'read'?: (_s3cache_v1_ReadRequest | null);
  'blocks'?: (_s3cache_v1_BlocksRequest | null);
  'forget'?: (_s3cache_v1_ForgetRequest | null);
  'pin'?: (_s3cache_v1_PinRequest | null);
  'readVariant'?: (_s3cache_v1_ReadRequest | null);
  'list'?: (_s3cache_v1_ListRequest | null);
  'settle'?: (_s3cache_v1_SettleRequest | null);
  'guess'?: (_s3cache_v1_GuessRequest | null);
  'allClear'?: (_s3cache_v1_AllClearRequest | null);
  'offer'?: (_s3cache_v1_Offer | null);
  'claim'?: (_s3cache_v1_ClaimRequest | null);
  'renew'?: (_s3cache_v1_RenewRequest | null);
  'kind'?: "read"|"blocks"|"forget"|"pin"|"readVariant"|"list"|"settle"|"guess"|"allClear"|"offer"|"claim"|"renew";
}

export interface Question__Output {
  'id': (number);
  'read'?: (_s3cache_v1_ReadRequest__Output | null);
  'blocks'?: (_s3cache_v1_BlocksRequest__Output | null);
  'forget'?: (_s3cache_v1_ForgetRequest__Output | null);
  'pin'?: (_s3cache_v1_PinRequest__Output | null);
  'readVariant'?: (_s3cache_v1_ReadRequest__Output | null);
  'list'?: (_s3cache_v1_ListRequest__Output | null);
  'settle'?: (_s3cache_v1_SettleRequest__Output | null);
  'guess'?: (_s3cache_v1_GuessRequest__Output | null);
  'allClear'?: (_s3cache_v1_AllClearRequest__Output | null);
  'offer'?: (_s3cache_v1_Offer__Output | null);
  'claim'?: (_s3cache_v1_ClaimRequest__Output | null);
  'renew'?: (_s3cache_v1_RenewRequest__Output | null);
}
