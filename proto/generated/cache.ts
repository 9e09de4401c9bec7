import type * as grpc from '@grpc/grpc-js';
import type { MessageTypeDefinition } from '@grpc/proto-loader';

import type { AllClear as _s3cache_v1_AllClear, AllClear__Output as _s3cache_v1_AllClear__Output } from './s3cache/v1/AllClear.ts';
import type { AllClearRequest as _s3cache_v1_AllClearRequest, AllClearRequest__Output as _s3cache_v1_AllClearRequest__Output } from './s3cache/v1/AllClearRequest.ts';
import type { Answer as _s3cache_v1_Answer, Answer__Output as _s3cache_v1_Answer__Output } from './s3cache/v1/Answer.ts';
import type { Answers as _s3cache_v1_Answers, Answers__Output as _s3cache_v1_Answers__Output } from './s3cache/v1/Answers.ts';
import type { BlocksReply as _s3cache_v1_BlocksReply, BlocksReply__Output as _s3cache_v1_BlocksReply__Output } from './s3cache/v1/BlocksReply.ts';
import type { BlocksRequest as _s3cache_v1_BlocksRequest, BlocksRequest__Output as _s3cache_v1_BlocksRequest__Output } from './s3cache/v1/BlocksRequest.ts';
import type { CacheNodeClient as _s3cache_v1_CacheNodeClient, CacheNodeDefinition as _s3cache_v1_CacheNodeDefinition } from './s3cache/v1/CacheNode.ts';
import type { ChangeReply as _s3cache_v1_ChangeReply, ChangeReply__Output as _s3cache_v1_ChangeReply__Output } from './s3cache/v1/ChangeReply.ts';
import type { ChangeRequest as _s3cache_v1_ChangeRequest, ChangeRequest__Output as _s3cache_v1_ChangeRequest__Output } from './s3cache/v1/ChangeRequest.ts';
import type { ClaimRequest as _s3cache_v1_ClaimRequest, ClaimRequest__Output as _s3cache_v1_ClaimRequest__Output } from './s3cache/v1/ClaimRequest.ts';
import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from './s3cache/v1/Content.ts';
import type { CopyReads as _s3cache_v1_CopyReads, CopyReads__Output as _s3cache_v1_CopyReads__Output } from './s3cache/v1/CopyReads.ts';
import type { DiskStats as _s3cache_v1_DiskStats, DiskStats__Output as _s3cache_v1_DiskStats__Output } from './s3cache/v1/DiskStats.ts';
import type { Epoch as _s3cache_v1_Epoch, Epoch__Output as _s3cache_v1_Epoch__Output } from './s3cache/v1/Epoch.ts';
import type { ForgetRequest as _s3cache_v1_ForgetRequest, ForgetRequest__Output as _s3cache_v1_ForgetRequest__Output } from './s3cache/v1/ForgetRequest.ts';
import type { Found as _s3cache_v1_Found, Found__Output as _s3cache_v1_Found__Output } from './s3cache/v1/Found.ts';
import type { Grant as _s3cache_v1_Grant, Grant__Output as _s3cache_v1_Grant__Output } from './s3cache/v1/Grant.ts';
import type { GuessRequest as _s3cache_v1_GuessRequest, GuessRequest__Output as _s3cache_v1_GuessRequest__Output } from './s3cache/v1/GuessRequest.ts';
import type { HandoverStats as _s3cache_v1_HandoverStats, HandoverStats__Output as _s3cache_v1_HandoverStats__Output } from './s3cache/v1/HandoverStats.ts';
import type { Head as _s3cache_v1_Head, Head__Output as _s3cache_v1_Head__Output } from './s3cache/v1/Head.ts';
import type { InspectReply as _s3cache_v1_InspectReply, InspectReply__Output as _s3cache_v1_InspectReply__Output } from './s3cache/v1/InspectReply.ts';
import type { InspectRequest as _s3cache_v1_InspectRequest, InspectRequest__Output as _s3cache_v1_InspectRequest__Output } from './s3cache/v1/InspectRequest.ts';
import type { ListRequest as _s3cache_v1_ListRequest, ListRequest__Output as _s3cache_v1_ListRequest__Output } from './s3cache/v1/ListRequest.ts';
import type { Listing as _s3cache_v1_Listing, Listing__Output as _s3cache_v1_Listing__Output } from './s3cache/v1/Listing.ts';
import type { Offer as _s3cache_v1_Offer, Offer__Output as _s3cache_v1_Offer__Output } from './s3cache/v1/Offer.ts';
import type { OfferedBlock as _s3cache_v1_OfferedBlock, OfferedBlock__Output as _s3cache_v1_OfferedBlock__Output } from './s3cache/v1/OfferedBlock.ts';
import type { OfferedHead as _s3cache_v1_OfferedHead, OfferedHead__Output as _s3cache_v1_OfferedHead__Output } from './s3cache/v1/OfferedHead.ts';
import type { PinReply as _s3cache_v1_PinReply, PinReply__Output as _s3cache_v1_PinReply__Output } from './s3cache/v1/PinReply.ts';
import type { PinRequest as _s3cache_v1_PinRequest, PinRequest__Output as _s3cache_v1_PinRequest__Output } from './s3cache/v1/PinRequest.ts';
import type { PingReply as _s3cache_v1_PingReply, PingReply__Output as _s3cache_v1_PingReply__Output } from './s3cache/v1/PingReply.ts';
import type { PingRequest as _s3cache_v1_PingRequest, PingRequest__Output as _s3cache_v1_PingRequest__Output } from './s3cache/v1/PingRequest.ts';
import type { Question as _s3cache_v1_Question, Question__Output as _s3cache_v1_Question__Output } from './s3cache/v1/Question.ts';
import type { Questions as _s3cache_v1_Questions, Questions__Output as _s3cache_v1_Questions__Output } from './s3cache/v1/Questions.ts';
import type { ReadRequest as _s3cache_v1_ReadRequest, ReadRequest__Output as _s3cache_v1_ReadRequest__Output } from './s3cache/v1/ReadRequest.ts';
import type { Recall as _s3cache_v1_Recall, Recall__Output as _s3cache_v1_Recall__Output } from './s3cache/v1/Recall.ts';
import type { Receipt as _s3cache_v1_Receipt, Receipt__Output as _s3cache_v1_Receipt__Output } from './s3cache/v1/Receipt.ts';
import type { Refusal as _s3cache_v1_Refusal, Refusal__Output as _s3cache_v1_Refusal__Output } from './s3cache/v1/Refusal.ts';
import type { RenewRequest as _s3cache_v1_RenewRequest, RenewRequest__Output as _s3cache_v1_RenewRequest__Output } from './s3cache/v1/RenewRequest.ts';
import type { RuleShare as _s3cache_v1_RuleShare, RuleShare__Output as _s3cache_v1_RuleShare__Output } from './s3cache/v1/RuleShare.ts';
import type { SettleRequest as _s3cache_v1_SettleRequest, SettleRequest__Output as _s3cache_v1_SettleRequest__Output } from './s3cache/v1/SettleRequest.ts';
import type { Shares as _s3cache_v1_Shares, Shares__Output as _s3cache_v1_Shares__Output } from './s3cache/v1/Shares.ts';
import type { Span as _s3cache_v1_Span, Span__Output as _s3cache_v1_Span__Output } from './s3cache/v1/Span.ts';
import type { StatsReply as _s3cache_v1_StatsReply, StatsReply__Output as _s3cache_v1_StatsReply__Output } from './s3cache/v1/StatsReply.ts';
import type { StatsRequest as _s3cache_v1_StatsRequest, StatsRequest__Output as _s3cache_v1_StatsRequest__Output } from './s3cache/v1/StatsRequest.ts';
import type { StoreError as _s3cache_v1_StoreError, StoreError__Output as _s3cache_v1_StoreError__Output } from './s3cache/v1/StoreError.ts';
import type { Tally as _s3cache_v1_Tally, Tally__Output as _s3cache_v1_Tally__Output } from './s3cache/v1/Tally.ts';
import type { Usage as _s3cache_v1_Usage, Usage__Output as _s3cache_v1_Usage__Output } from './s3cache/v1/Usage.ts';
import type { UsageRow as _s3cache_v1_UsageRow, UsageRow__Output as _s3cache_v1_UsageRow__Output } from './s3cache/v1/UsageRow.ts';
import type { VitalSigns as _s3cache_v1_VitalSigns, VitalSigns__Output as _s3cache_v1_VitalSigns__Output } from './s3cache/v1/VitalSigns.ts';

type SubtypeConstructor<Constructor extends new (...args: any) => any, Subtype> = {
  new(...args: ConstructorParameters<Constructor>): Subtype;
};

export interface ProtoGrpcType {
  s3cache: {
    v1: {
      AllClear: MessageTypeDefinition<_s3cache_v1_AllClear, _s3cache_v1_AllClear__Output>
      AllClearRequest: MessageTypeDefinition<_s3cache_v1_AllClearRequest, _s3cache_v1_AllClearRequest__Output>
      Answer: MessageTypeDefinition<_s3cache_v1_Answer, _s3cache_v1_Answer__Output>
      Answers: MessageTypeDefinition<_s3cache_v1_Answers, _s3cache_v1_Answers__Output>
      BlocksReply: MessageTypeDefinition<_s3cache_v1_BlocksReply, _s3cache_v1_BlocksReply__Output>
      BlocksRequest: MessageTypeDefinition<_s3cache_v1_BlocksRequest, _s3cache_v1_BlocksRequest__Output>
      CacheNode: SubtypeConstructor<typeof grpc.Client, _s3cache_v1_CacheNodeClient> & { service: _s3cache_v1_CacheNodeDefinition }
      ChangeReply: MessageTypeDefinition<_s3cache_v1_ChangeReply, _s3cache_v1_ChangeReply__Output>
      ChangeRequest: MessageTypeDefinition<_s3cache_v1_ChangeRequest, _s3cache_v1_ChangeRequest__Output>
      ClaimRequest: MessageTypeDefinition<_s3cache_v1_ClaimRequest, _s3cache_v1_ClaimRequest__Output>
      Content: MessageTypeDefinition<_s3cache_v1_Content, _s3cache_v1_Content__Output>
      CopyReads: MessageTypeDefinition<_s3cache_v1_CopyReads, _s3cache_v1_CopyReads__Output>
      DiskStats: MessageTypeDefinition<_s3cache_v1_DiskStats, _s3cache_v1_DiskStats__Output>
      Epoch: MessageTypeDefinition<_s3cache_v1_Epoch, _s3cache_v1_Epoch__Output>
      ForgetRequest: MessageTypeDefinition<_s3cache_v1_ForgetRequest, _s3cache_v1_ForgetRequest__Output>
      Found: MessageTypeDefinition<_s3cache_v1_Found, _s3cache_v1_Found__Output>
      Grant: MessageTypeDefinition<_s3cache_v1_Grant, _s3cache_v1_Grant__Output>
      GuessRequest: MessageTypeDefinition<_s3cache_v1_GuessRequest, _s3cache_v1_GuessRequest__Output>
      HandoverStats: MessageTypeDefinition<_s3cache_v1_HandoverStats, _s3cache_v1_HandoverStats__Output>
      Head: MessageTypeDefinition<_s3cache_v1_Head, _s3cache_v1_Head__Output>
      InspectReply: MessageTypeDefinition<_s3cache_v1_InspectReply, _s3cache_v1_InspectReply__Output>
      InspectRequest: MessageTypeDefinition<_s3cache_v1_InspectRequest, _s3cache_v1_InspectRequest__Output>
      ListRequest: MessageTypeDefinition<_s3cache_v1_ListRequest, _s3cache_v1_ListRequest__Output>
      Listing: MessageTypeDefinition<_s3cache_v1_Listing, _s3cache_v1_Listing__Output>
      Offer: MessageTypeDefinition<_s3cache_v1_Offer, _s3cache_v1_Offer__Output>
      OfferedBlock: MessageTypeDefinition<_s3cache_v1_OfferedBlock, _s3cache_v1_OfferedBlock__Output>
      OfferedHead: MessageTypeDefinition<_s3cache_v1_OfferedHead, _s3cache_v1_OfferedHead__Output>
      PinReply: MessageTypeDefinition<_s3cache_v1_PinReply, _s3cache_v1_PinReply__Output>
      PinRequest: MessageTypeDefinition<_s3cache_v1_PinRequest, _s3cache_v1_PinRequest__Output>
      PingReply: MessageTypeDefinition<_s3cache_v1_PingReply, _s3cache_v1_PingReply__Output>
      PingRequest: MessageTypeDefinition<_s3cache_v1_PingRequest, _s3cache_v1_PingRequest__Output>
      Question: MessageTypeDefinition<_s3cache_v1_Question, _s3cache_v1_Question__Output>
      Questions: MessageTypeDefinition<_s3cache_v1_Questions, _s3cache_v1_Questions__Output>
      ReadRequest: MessageTypeDefinition<_s3cache_v1_ReadRequest, _s3cache_v1_ReadRequest__Output>
      Recall: MessageTypeDefinition<_s3cache_v1_Recall, _s3cache_v1_Recall__Output>
      Receipt: MessageTypeDefinition<_s3cache_v1_Receipt, _s3cache_v1_Receipt__Output>
      Refusal: MessageTypeDefinition<_s3cache_v1_Refusal, _s3cache_v1_Refusal__Output>
      RenewRequest: MessageTypeDefinition<_s3cache_v1_RenewRequest, _s3cache_v1_RenewRequest__Output>
      RuleShare: MessageTypeDefinition<_s3cache_v1_RuleShare, _s3cache_v1_RuleShare__Output>
      SettleRequest: MessageTypeDefinition<_s3cache_v1_SettleRequest, _s3cache_v1_SettleRequest__Output>
      Shares: MessageTypeDefinition<_s3cache_v1_Shares, _s3cache_v1_Shares__Output>
      Span: MessageTypeDefinition<_s3cache_v1_Span, _s3cache_v1_Span__Output>
      StatsReply: MessageTypeDefinition<_s3cache_v1_StatsReply, _s3cache_v1_StatsReply__Output>
      StatsRequest: MessageTypeDefinition<_s3cache_v1_StatsRequest, _s3cache_v1_StatsRequest__Output>
      StoreError: MessageTypeDefinition<_s3cache_v1_StoreError, _s3cache_v1_StoreError__Output>
      Tally: MessageTypeDefinition<_s3cache_v1_Tally, _s3cache_v1_Tally__Output>
      Usage: MessageTypeDefinition<_s3cache_v1_Usage, _s3cache_v1_Usage__Output>
      UsageRow: MessageTypeDefinition<_s3cache_v1_UsageRow, _s3cache_v1_UsageRow__Output>
      VitalSigns: MessageTypeDefinition<_s3cache_v1_VitalSigns, _s3cache_v1_VitalSigns__Output>
    }
  }
}

