# From the repository's root: docker build -f deploy/Dockerfile -t fragpack .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/ ./cmd/... && mkdir /data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/ /usr/local/bin/
COPY --from=build --chown=65532:65532 /data /data
WORKDIR /data
ENV PACKWORKER_HTTP=0.0.0.0:8422
EXPOSE 8422
ENTRYPOINT ["packworker"]
