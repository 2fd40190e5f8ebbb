// Go's server and client, for the differential test. Its clients.py has their formats.
package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"time"
)

func main() {
	if len(os.Args) > 1 {
		serve()
	}
	client := &http.Client{Transport: &http.Transport{}, Timeout: time.Minute}
	lines := bufio.NewScanner(os.Stdin)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		result, err := call(client, strings.Split(lines.Text(), " "))
		if err != nil {
			result = "failed"
		}
		fmt.Println(result)
	}
}

func decode(word string) []byte {
	decoded, err := base64.StdEncoding.DecodeString(word)
	if err != nil {
		log.Fatal(err)
	}
	return decoded
}

func listed(headers http.Header) string {
	var all strings.Builder
	for name, values := range headers {
		for _, value := range values {
			all.WriteString(name + ": " + value + "\n")
		}
	}
	return all.String()
}

func call(client *http.Client, words []string) (string, error) {
	var body io.Reader = bytes.NewReader(decode(words[3]))
	if words[4] == "chunked" {
		body = io.MultiReader(body)
	}
	request, err := http.NewRequest(words[0], string(decode(words[1])), body)
	if err != nil {
		return "", err
	}
	for _, header := range strings.Split(string(decode(words[2])), "\n") {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Add(name, value)
	}
	response, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	encode := base64.StdEncoding.EncodeToString
	return fmt.Sprint(response.StatusCode, " ", encode([]byte(listed(response.Header))), " ", encode(content)), err
}

func serve() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("serving on", listener.Addr())
	log.Fatal(http.Serve(listener, http.HandlerFunc(echo)))
}

func echo(response http.ResponseWriter, request *http.Request) {
	body, _ := io.ReadAll(request.Body)
	seen := request.Method + " " + request.RequestURI + "\n" + listed(request.Header) + "\n" + string(body)
	var status, count int
	var framing string
	if _, err := fmt.Sscan(request.Header.Get("x-reply"), &status, &count, &framing); err != nil {
		http.Error(response, err.Error(), http.StatusBadRequest)
		return
	}
	response.Header().Set("Content-Type", "text/plain")
	for n := 0; n < count; n++ {
		name := fmt.Sprint("X-R", n)
		if n < 2 {
			name = "Set-Cookie"
		}
		response.Header().Add(name, fmt.Sprint("r=", n))
	}
	if framing == "length" {
		response.Header().Set("Content-Length", fmt.Sprint(len(seen)))
	}
	response.WriteHeader(status)
	response.(http.Flusher).Flush()
	_, _ = io.WriteString(response, seen)
}
