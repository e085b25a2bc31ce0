package client

import (
	"context"
	"slices"
	"time"
	"unsafe"

	"github.com/fragpack/fragpack/codec"
	"github.com/fragpack/fragpack/internal/broker/cursor"
)

// SharesMemory reports whether text is one of the strings that a consumer has decoded from its frame.
func SharesMemory(c *Consumer, text string) bool {
	return text != "" && slices.ContainsFunc(c.frame.events, func(e codec.Event) bool {
		return slices.ContainsFunc([]string{string(e.Kind), string(e.Reason), string(e.Cause), e.ID, e.Cell, e.Detail},
			func(decoded string) bool { return unsafe.StringData(decoded) == unsafe.StringData(text) })
	})
}

// SetResendWindow spares a test the wait for the real one.
func SetResendWindow(c *Client, window time.Duration) { c.resendWindow = window }

// TakeOver starts a durable consumer's cursor, and calls meanwhile between its read and its first write.
func TakeOver(ctx context.Context, c *Client, name string, meanwhile func()) error {
	durable, place, err := cursor.Open(ctx, c.bus, name)
	if err != nil {
		return err
	}
	meanwhile()
	return durable.Save(ctx, place)
}

// HasWaitingCall reports whether a call waits for the connection or for the budget.
func HasWaitingCall(c *Client) bool { return len(c.budget.turn) > 0 }
