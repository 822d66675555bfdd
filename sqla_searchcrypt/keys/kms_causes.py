"""Why a call to AWS KMS failed, in words of our own, since an error's text may quote anything."""

_BAD_CREDENTIALS = "boto3 has no valid AWS credentials; set or renew them"
_BAD_SETTINGS = "boto3 cannot use its settings; check AWS_PROFILE, the AWS_ variables and ~/.aws"
_THROTTLED = "KMS is throttling requests; reuse the provider, or raise AWS_MAX_ATTEMPTS"
_TEMPORARY = "KMS has a fault of its own for now; try again"
_UNREACHABLE = "KMS is unreachable; check the network, any proxy, the region and the endpoint"
_BAD_SIGNATURE = "KMS refused the signature; check the secret access key and this machine's clock"
_BAD_REQUEST = "the request is malformed; check kms_key_id and encryption_context"

_CAUSES = {
    # The errors of Decrypt.
    "DependencyTimeoutException": _TEMPORARY,
    "DisabledException": "the KMS key is disabled; enable it",
    "DryRunOperationException": "the client turns the request into a dry run",
    "IncorrectKeyException": "it was wrapped by another KMS key than kms_key_id",
    "InvalidCiphertextException": "the wrapped key is damaged, or the encryption context differs",
    "InvalidGrantTokenException": "the client adds a grant token that is not valid",
    "InvalidKeyUsageException": "the KMS key is not a symmetric encryption key",
    "KeyUnavailableException": _TEMPORARY,
    "KMSInternalException": _TEMPORARY,
    "KMSInvalidStateException": "the KMS key is not usable, and may be pending deletion",
    "NotFoundException": "the KMS key does not exist in this account and region",
    # Those of every AWS service.
    "AccessDeniedException": (
        "access was denied; the caller needs kms:Decrypt on the KMS key, in the key's own region"
    ),
    "ExpiredTokenException": _BAD_CREDENTIALS,
    "IncompleteSignature": _BAD_SIGNATURE,
    "InternalFailure": _TEMPORARY,
    "InvalidClientTokenId": _BAD_CREDENTIALS,
    "InvalidSignatureException": _BAD_SIGNATURE,
    "LimitExceededException": _THROTTLED,
    "RequestExpired": _BAD_SIGNATURE,
    "RequestTimeoutException": _TEMPORARY,
    "ServiceUnavailable": _TEMPORARY,
    "ThrottlingException": _THROTTLED,
    "UnrecognizedClientException": _BAD_CREDENTIALS,
    "ValidationError": _BAD_REQUEST,
    "ValidationException": _BAD_REQUEST,
    # The classes, or base classes, of botocore's exceptions, where KMS gave no answer.
    "ConfigParseError": _BAD_SETTINGS,
    "ConnectionError": _UNREACHABLE,
    "CredentialRetrievalError": _BAD_CREDENTIALS,
    "HTTPClientError": _UNREACHABLE,
    "InvalidRegionError": "the region is not valid; check kms_key_id and AWS_DEFAULT_REGION",
    "LoginError": _BAD_CREDENTIALS,
    "NoCredentialsError": _BAD_CREDENTIALS,
    "NoRegionError": "no AWS region is set; set AWS_DEFAULT_REGION, or give an ARN as kms_key_id",
    "ParamValidationError": _BAD_REQUEST,
    "PartialCredentialsError": _BAD_CREDENTIALS,
    "ProfileNotFound": _BAD_SETTINGS,
    "SSLError": "the TLS connection to KMS failed; check any proxy, and AWS_CA_BUNDLE",
    "SSOError": _BAD_CREDENTIALS,
    "TokenRetrievalError": _BAD_CREDENTIALS,
    "ValueError": _BAD_SETTINGS,
}


def cause_of(error: Exception) -> str:
    response = getattr(error, "response", None)
    answer = response if isinstance(response, dict) else {}
    code = answer.get("Error", {}).get("Code") or type(error).__name__
    status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode") or 0
    other = _THROTTLED if status == 429 else _TEMPORARY if status >= 500 else "the request failed"
    names = [code, *(cls.__name__ for cls in type(error).__mro__)]
    return f"{next((_CAUSES[name] for name in names if name in _CAUSES), other)} ({code})"
